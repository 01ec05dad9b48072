"""Short ways to build and watch a user's own network of stock Mininet classes."""

import json
import socket
import time
from contextlib import suppress

from mininet.net import Mininet
from mininet.node import OVSBridge, RemoteController
from mininet.topo import Topo

from emulation.system import has_kernel_datapath, network_namespace, run, wait_until
from tests.lab.traffic import SO_RCVBUFFORCE

ETH_P_ALL, SOL_PACKET, PACKET_AUXDATA, PACKET_IGNORE_OUTGOING = 3, 263, 8, 23
HAS_TAG = 1 << 4


class Sketch(Topo):
    """Links as text, such as "h1-s1 s1-s2". Hosts' names start with h, and learning switches' with x."""

    def build(self, text):
        pairs = [word.split("-") for word in text.split()]
        for name in sorted({name for pair in pairs for name in pair}):
            if name.startswith("h"):
                self.addHost(name)
            elif name.startswith("x"):
                self.addSwitch(name, failMode="standalone", dpid=f"f{name[1:]}", cls=learning_switch)
            else:
                self.addSwitch(name)
        for pair in pairs:
            self.addLink(*pair)


def learning_switch(name, **params):
    return OVSBridge(name, datapath="kernel" if has_kernel_datapath() else "user", **params)


def start_silently(stock, links, ipv6=False):
    """Start Mininet with hosts that keep silent, and wait until the controller knows so many links."""
    for host in stock.net.hosts:
        host.cmd(f"ethtool -K {host.defaultIntf()} tx off")
        host.cmd(f"sysctl net.ipv6.conf.all.disable_ipv6={int(not ipv6)}")
    for port in (port for switch in stock.net.switches for port in switch.intfList() if port.name != "lo"):
        port.cmd(f"sysctl net.ipv6.conf.{port}.disable_ipv6=1")
    stock.net.start()
    stock.controller.wait_for(ready=True, links=links)


def run_another(stock, topo, **options):
    """Stop Mininet, and start a new one under the same controller."""
    stock.net.stop()
    stock.net = Mininet(topo, switch=stock.net.switch, controller=None, autoSetMacs=True, **options)
    stock.net.addController(RemoteController("c0", port=stock.controller.openflow_port))
    stock.net.start()


def reaches(stock, src, dst, *options):
    """Whether a ping gets an answer at the first attempt."""
    address = stock.net[dst].IP() if dst in stock.net else dst
    return stock.net[src].pexec(["ping", "-c1", "-W3", *options, address])[2] == 0


def until_reached(stock, src, dst, timeout_s=30):
    wait_until(lambda: reaches(stock, src, dst, "-W1"), f"{src} to reach {dst}", timeout_s)


def until_problem(stock, words):
    """Wait until health lists a problem with these words, which the log must have too."""
    wait_until(
        lambda: any(words in problem for problem in stock.api.health().get("problems", ())),
        f"a word on {words}",
        30,
    )
    assert words in stock.controller.log()


def sent_for(stock, src, dst, mbps, seconds=1.0, port=9):
    with stock.send(src, dst, mbps, port) as probe:
        time.sleep(seconds)
    return probe.result


def packets_sent(interface):
    return json.loads(run("ip", "-json", "-statistics", "link", "show", interface))[0]["stats64"]["tx"][
        "packets"
    ]


class Wire:
    """A packet socket on a host's interface. It reads frames with their VLAN tags, as they came."""

    def __init__(self, host):
        with network_namespace(f"/proc/{host.pid}/ns/net"):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
            self._socket.bind((host.defaultIntf().name, 0))
        self._socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self._socket.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
        self.send = self._socket.send

    def frames_with(self, mark, quiet_s=0.3):
        """The frames that hold a mark, until none has come for a while."""
        frames, until = [], time.monotonic() + quiet_s
        with suppress(TimeoutError):
            while (left_s := until - time.monotonic()) > 0:
                self._socket.settimeout(left_s)
                frame, ((_, _, about),), *_ = self._socket.recvmsg(65_536, 64)
                if about[0] & HAS_TAG:
                    frame = frame[:12] + about[19:17:-1] + about[17:15:-1] + frame[12:]
                if mark in frame:
                    frames.append(frame)
                    until = time.monotonic() + quiet_s
        return frames

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._socket.close()
