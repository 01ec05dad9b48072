"""The Mininet network: a switch for each node, hosts, and shaped cables between the switches.

Unless a cabling says otherwise, node i is switch `si` with host `hi` (10.0.0.i, on port 1). A user's name
reaches a shell or an interface only if it is a plain word.
"""

import re
import resource
import string
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mininet import link, net, node

from emulation import shaping
from emulation.options import LabOptions
from emulation.ovs import OpenVSwitch
from emulation.ports import HOST_MTU, TAG_ROOM_BYTES, keep_quiet, stop_offloading
from emulation.system import LabError, batch, network_namespace, run, succeeds
from emulation.workspace import EXTERNAL_ID, Workspace, interfaces
from optimizer.files.cabling import Cable, Cabling, Station, fits_interface
from optimizer.model import Arc, LinkKey, Network

DSCP_VALUES = 64
"""Each switch marks its OpenFlow packets with a DSCP of its own: nothing else tells its connection apart."""


@dataclass(frozen=True)
class Host:
    """`name` is Mininet's name for it, and `pid` a process in its network namespace."""

    name: str
    ip: str
    mac: str
    pid: int

    @property
    def interface(self) -> str:
        return f"{self.name}-eth0"

    @property
    def namespace(self) -> str:
        return f"/proc/{self.pid}/ns/net"


class _Marked:
    """A Mininet node whose processes get the lab's environment."""

    params: dict[str, Any]

    def _popen(self, command: list[str], **options: Any) -> subprocess.Popen[bytes]:
        return subprocess.Popen(command, **{"env": self.params["env"], **options})


class _Host(_Marked, node.Host):
    pass


class _Switch(_Marked, node.OVSSwitch):
    OVSVersion = "2.13"  # the oldest that the lab supports

    @classmethod
    def setup(cls) -> None:
        """Mininet would look for the system's daemon here, and exit."""


class _Veth(link.Link):
    """A veth pair that `Fabric` has made already, together with all the others."""

    @classmethod
    def makeIntfPair(cls, *ends: Any, **options: Any) -> None:
        pass


class _Interface(link.Intf):
    def config(self, **options: Any) -> dict[str, Any]:
        return {}


def _empty_mininet() -> net.Mininet:
    """Mininet's own set-up changes sysctls of the whole machine. All we need is two files for each node."""
    net.Mininet.inited = True
    soft, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(most, 65536)), most))
    return net.Mininet(host=_Host, switch=_Switch, link=_Veth, intf=_Interface, controller=None)


class Fabric:
    """`switches` are by node name, and `hosts` has the first host of each node that has any.

    `all_hosts` are by their own names. `cables` gives each cable's interfaces, at `a` and at `b`, and `ports`
    the interface that each arc's first cable leaves by. `notes` says what is not as the cabling asked.
    """

    def __init__(
        self,
        network: Network,
        options: LabOptions,
        workspace: Workspace,
        ovs: OpenVSwitch,
        cabling: Cabling | None = None,
    ) -> None:
        self.network = network
        self.cabling = cabling or Cabling.plain(network)
        self.hosts: dict[str, Host] = {}
        self.all_hosts: dict[str, Host] = {}
        self.switches: dict[str, str] = {}
        self.cables: dict[Cable, tuple[str, str]] = {}
        self.ports: dict[Arc, str] = {}
        self.notes: list[str] = []
        self._keeps_names = cabling is not None
        self._leaving: dict[Arc, list[str]] = {}
        self.delays = False
        self._options = options
        self._number = workspace.number
        self._ovs = ovs
        self._cut: dict[LinkKey, bool] = {}
        self._openflow_ports: list[int] = []
        self._off: set[str] = set()
        self.mininet = _empty_mininet()

    def build(self, openflow_port: int, burst_ms: float) -> None:
        self._openflow_ports.append(openflow_port)
        self._add_nodes()
        self._add_cables()
        for station in self.cabling.hosts:
            self._configure(station)
        self._ovs.transact(self._bridge(name, openflow_port) for name in self.switches)
        batch("ip", (f"link set dev {switch} group {self._number}" for switch in self.switches.values()))
        self._ovs.free_datapath_name()
        self._shape(burst_ms)
        self.mininet.built = True

    def connect(self, openflow_port: int) -> None:
        """Connect every switch to one more controller. Its other connections and its tables stay."""
        self._openflow_ports.append(openflow_port)
        self._ovs.transact(
            [
                *self._controller(name, openflow_port),
                "--",
                "add",
                "Bridge",
                bridge,
                "controller",
                f"@{bridge}",
            ]
            for name, bridge in self.switches.items()
        )

    def cut(self, a: str, b: str, silently: bool = False) -> None:
        """Take all of a link's cables down."""
        key = self.network.link(a, b).key
        if key in self._cut:
            return
        self._cut[key] = silently
        ends = (*self._leaving[a, b], *self._leaving[b, a])
        if silently:
            batch("tc", map(shaping.silence, ends))
        else:
            batch("ip", (f"link set {end} down" for end in ends))

    def restore(self, a: str, b: str) -> None:
        silently = self._cut.pop(self.network.link(a, b).key, False)
        ends = (*self._leaving[a, b], *self._leaving[b, a])
        if silently:
            batch("tc", map(shaping.unsilence, ends))
        else:
            batch("ip", (f"link set {end} up" for end in ends))

    def power_off(self, name: str) -> None:
        """Silence a switch's OpenFlow connections without closing them, and take all its carriers away."""
        if name in self._off:
            return
        if len(self.switches) > DSCP_VALUES:
            raise LabError(f"a switch can lose power only in a lab of up to {DSCP_VALUES} switches")
        run("nft", "--file", "-", stdin=self._openflow_filter(name))
        self._off.add(name)
        self._cut.update({self.network.link(name, other).key: False for other in self._neighbours(name)})
        batch("ip", (f"link set {end} down" for end in self._cable_ends(name)))

    def power_on(self, name: str) -> None:
        """Bring a switch back as after a reboot: with empty tables, new connections and all its links."""
        if name not in self._off:
            return
        bridge = self.switches[name]
        for table in ("flows", "groups", "meters"):
            self._ovs.ofctl(f"del-{table}", bridge)
        run("ovs-appctl", "bridge/reconnect", bridge, env=self._ovs.env)
        for other in self._neighbours(name):
            self._cut.pop(self.network.link(name, other).key, None)
        batch("ip", (f"link set {end} up" for end in self._cable_ends(name)))
        run("nft", "delete", "table", "ip", self._filter_name(name))
        self._off.remove(name)

    @property
    def switches_off(self) -> set[str]:
        """The nodes whose switches `power_off` has taken down."""
        return set(self._off)

    @property
    def links_cut(self) -> dict[LinkKey, bool]:
        """The links that `cut` or `power_off` has taken down, and whether silently."""
        return dict(self._cut)

    @property
    def delays_ms(self) -> dict[str, float]:
        """The delay of each interface between switches."""
        return {end: cable.delay_ms for cable, ends in self.cables.items() for end in ends}

    def count_cables(self, links: Iterable[LinkKey]) -> int:
        return sum(len(self._leaving[key]) for key in links)

    def reap(self) -> None:
        """Remove packet filters. Close the nodes' terminals, once the workspace has ended their shells."""
        for name in self._off:
            succeeds("nft", "delete", "table", "ip", self._filter_name(name))
        for member in (*self.mininet.hosts, *self.mininet.switches):
            member.cleanup()

    def _neighbours(self, name: str) -> list[str]:
        return [head for head, _ in self.network.arcs_from[name]]

    def _cable_ends(self, name: str) -> list[str]:
        """The interfaces of a switch's cables. The neighbours' ends come first, as those report a failure."""
        far = [end for other in self._neighbours(name) for end in self._leaving[other, name]]
        near = [end for other in self._neighbours(name) for end in self._leaving[name, other]]
        edge = [f"{self.switches[name]}-eth{host.port}" for host in self.cabling.hosts if host.node == name]
        return [*far, *near, *edge]

    def _dscp(self, name: str) -> int:
        return self.network.node_index[name] % DSCP_VALUES

    def _filter_name(self, name: str) -> str:
        return f"steadyflow_{self._number}_{self.switches[name]}"

    def _openflow_filter(self, name: str) -> str:
        """An nftables table that drops a switch's OpenFlow packets both ways, and its attempts to connect."""
        dscp, rules = self._dscp(name), []
        for port in self._openflow_ports:
            rules.append(f"iif lo ip dscp {dscp} tcp dport {port} drop")
            sockets = run("ss", "-Htn", "--tos", "state", "established", f"dport = {port}")
            for own_port, tos in re.findall(r":(\d+) +\S+:\d+\s+tos:(\w+)", sockets):
                if int(tos, 16) >> 2 == dscp:
                    rules.append(f"iif lo tcp sport {port} tcp dport {own_port} drop")
                    rules.append(f"iif lo tcp sport {own_port} tcp dport {port} drop")
        head = [
            f"table ip {self._filter_name(name)} {{",
            "chain input {",
            "type filter hook input priority 0",
        ]
        return "\n".join([*head, *rules, "}", "}", ""])

    def _switch_names(self) -> list[str]:
        """The nodes' own names if the cabling asks for that, or else numbers. A letter tells labs apart."""
        nodes = list(self.network.node_index)
        taken = {name.partition("-eth")[0] for name in interfaces()}
        taken.update(self._ovs.vsctl("list-br").split(), (host.name for host in self.cabling.hosts))
        ports = [max(cable.port_a, cable.port_b) for cable in self.cabling.cables]
        last_port = max([1, *ports, *(host.port for host in self.cabling.hosts)])
        numbered = [f"s{index + 1}" for index in range(len(nodes))]
        for stems in (nodes, numbered) if self._keeps_names else (numbered,):
            for suffix in ("", *string.ascii_lowercase[1:]):
                names = [stem + suffix for stem in stems]
                if taken.isdisjoint(names) and all(fits_interface(name, last_port) for name in names):
                    return names
        raise LabError("too many labs are running in this network namespace")

    def _add_nodes(self) -> None:
        env = self._ovs.env
        self.switches.update(zip(self.network.node_index, self._switch_names(), strict=True))
        if self._keeps_names and (renamed := [pair for pair in self.switches.items() if pair[0] != pair[1]]):
            self.notes.append(
                "Some switches' names are taken or do not fit an interface, so the bridges have others: "
                "{} is {}, and so on.".format(*renamed[0])
            )
        for station in self.cabling.hosts:
            pid = self.mininet.addHost(station.name, env=env).pid
            self.all_hosts[station.name] = Host(station.name, str(station.address.ip), station.mac, pid)
            self.hosts.setdefault(station.node, self.all_hosts[station.name])
        for name, switch in self.switches.items():
            dpid = f"{self.network.dpids[name]:016x}"
            self.mininet.addSwitch(switch, dpid=dpid, datapath=self._ovs.datapath, env=env)

    def _add_cables(self) -> None:
        group, made, ours = f"group {self._number}", [], []
        for station in self.cabling.hosts:
            host = self.all_hosts[station.name]
            veth = self.mininet.addLink(
                host.name, self.switches[station.node], 0, station.port, addr1=host.mac
            )
            veth.intf1.ip, veth.intf1.prefixLen = host.ip, station.address.network.prefixlen
            peer = f"peer name {host.interface} address {host.mac} netns {host.pid}"
            made.append(f"link add name {veth.intf2.name} {group} type veth {peer}")
            ours.append(veth.intf2.name)
        for cable in self.cabling.cables:
            veth = self.mininet.addLink(
                self.switches[cable.a], self.switches[cable.b], cable.port_a, cable.port_b
            )
            ends = self.cables[cable] = veth.intf1.name, veth.intf2.name
            for arc, end in zip(((cable.a, cable.b), (cable.b, cable.a)), ends, strict=True):
                self.ports.setdefault(arc, end)
                self._leaving.setdefault(arc, []).append(end)
            both = f"{group} mtu {HOST_MTU + TAG_ROOM_BYTES} {self._nameplate(cable)}"
            made.append(f"link add name {ends[0]} {both} type veth peer name {ends[1]} {both}")
            ours += ends
        batch("ip", made)
        keep_quiet(ours)
        batch("ip", (f"link set dev {end} up" for end in ours))

    def _nameplate(self, cable: Cable) -> str:
        """The words of `ip link add` by which a port with priority announces itself."""
        if self._options.priority:
            with suppress(ValueError):  # the controller has the network from its settings too
                return f"address {shaping.nameplate_address(cable.capacity_mbps, cable.delay_ms)}"
        return ""

    def _configure(self, station: Station) -> None:
        host = self.all_hosts[station.name]
        lines = [
            "link set lo up",
            f"address add {station.address} dev {host.interface}",
            f"link set {host.interface} up",
        ]
        if self._options.static_arp:
            others = (other for other in self.all_hosts.values() if other is not host)
            lines += [f"neighbour add {other.ip} lladdr {other.mac} dev {host.interface}" for other in others]
        with network_namespace(host.namespace):
            succeeds("ip", "link", "set", host.interface, "addrgenmode", "none")
            stop_offloading(host.interface)
            batch("ip", lines)

    def _controller(self, name: str, openflow_port: int) -> list[str]:
        """The `ovs-vsctl` command that makes a switch's Controller row, under the id @BRIDGE."""
        return f"""
            -- --id=@{self.switches[name]} create Controller target="tcp:127.0.0.1:{openflow_port}"
               max_backoff=1000 connection_mode=out-of-band other_config:dscp={self._dscp(name)}
        """.split()

    def _bridge(self, name: str, openflow_port: int) -> list[Any]:
        switch = self.mininet[self.switches[name]]
        bridge, mark = switch.name, f"{EXTERNAL_ID}={self._number}"
        words = self._controller(name, openflow_port)
        words += f"""
            -- --id=@qos.{bridge} create QoS type=linux-noop {mark}
            -- add-br {bridge}
            -- set Bridge {bridge} controller=@{bridge} fail_mode=secure {mark}
               datapath_type={"netdev" if self._ovs.datapath == "user" else "system"}
               other_config:datapath-id={switch.dpid} other_config:disable-in-band=true
        """.split()
        trunks = {end for other in self._neighbours(name) for end in self._leaving[name, other]}
        for port, end in switch.intfs.items():
            if port:  # linux-noop keeps Open vSwitch from replacing our queues
                words += f"-- add-port {bridge} {end} qos=@qos.{bridge}".split()
                words += f"-- set Interface {end} ofport_request={port}".split()
            if end.name in trunks and (interval := self._options.bfd_ms):
                words += ["bfd:enable=true", f"bfd:min_tx={interval}", f"bfd:min_rx={interval}"]
        return words

    def _shape(self, burst_ms: float) -> None:
        self.delays = any(each.delay_ms for each in self.network.links) and shaping.has_netem()
        shaper = shaping.Shaper(burst_ms, self._options.priority, self._ovs.datapath == "user", self.delays)
        lines = []
        for cable, ends in self.cables.items():
            for end in ends:
                lines += shaper.commands(end, cable.capacity_mbps, cable.delay_ms)
        batch("tc", lines)
