"""A user's own network, from stock Mininet classes: four switches with two loops, and a host on each.

Run with the controller's port and the datapath. It prints a line once the switches are up, waits for a line,
and then prints what ping and TCP did. `mn` itself is avoided, as on an error it kills processes by name.
"""

import json
import sys
import time
from functools import partial

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topo import Topo


class Loops(Topo):
    def build(self):
        for number in range(1, 5):
            self.addLink(self.addHost(f"h{number}"), self.addSwitch(f"s{number}"))
        for a, b in ("12", "23", "34", "41", "13"):
            self.addLink(f"s{a}", f"s{b}")


def packets_sent(switch):
    links = json.loads(switch.pexec("ip -json -statistics link show")[0])
    return sum(link["stats64"]["tx"]["packets"] for link in links if "-eth" in link["ifname"])


def main(port, datapath):
    Mininet.inited = True  # leaves the machine's sysctls alone
    remote = partial(RemoteController, ip="127.0.0.1", port=int(port))
    net = Mininet(Loops(), switch=partial(OVSSwitch, datapath=datapath), controller=remote)
    net.start()
    for host in net.hosts:
        host.cmd(f"ethtool -K {host.defaultIntf()} tx off")
    print("up", flush=True)
    input()
    ping_loss = net.pingAll(timeout="3")
    time.sleep(1)
    packets = packets_sent(net["s1"])
    net["h4"].cmd("iperf3 --server --one-off >/dev/null &")
    while not net["h4"].cmd("ss -Hltn"):
        time.sleep(0.05)
    tcp = json.loads(net["h2"].pexec(f"iperf3 --json --bytes 1M --bitrate 20M --client {net['h4'].IP()}")[0])
    print(
        json.dumps({"ping_loss": ping_loss, "packets": packets, "tcp": tcp.get("error", tcp["end"])}),
        flush=True,
    )
    input()


if __name__ == "__main__":
    main(*sys.argv[1:])
