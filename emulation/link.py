"""A Mininet link that gives guaranteed traffic priority, as the lab's links do.

    net = Mininet(topo, link=partial(SteadyflowLink, bw=10), controller=RemoteController)

The system's `mn` loads this module too, so it may need nothing but the standard library and Mininet.
"""

from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

from mininet import log
from mininet.link import Intf, Link, TCIntf
from mininet.node import Node, OVSSwitch, Switch
from mininet.nodelib import LinuxBridge

from emulation import ovs, shaping
from emulation.link_parameters import Direction, number, read_direction, strangers
from emulation.ports import HOST_MTU, TAG_ROOM_BYTES, keep_quiet, stop_offloading
from emulation.system import LabError, batch, network_namespace, run, succeeds
from optimizer.errors import InputError

DEFAULT_MBPS = 100.0
"""The capacity of a link between switches that has no `bw`."""
_LEAST_MTU, _MOST_MTU = 68, 65_535 - TAG_ROOM_BYTES
_UNSHAPED_PACKETS = 100_000
"""What a link with a delay and no capacity can hold."""
_FOR_MININET = ("port1", "port2", "intfName1", "intfName2", "addr1", "addr2", "intf", "fast")


class SteadyflowLink(Link):
    """A veth pair that takes TCLink's `bw`, `delay`, `jitter`, `loss` and `max_queue_size`.

    Between two OpenFlow switches it is a trunk: it has the queues of `emulation.shaping`, and its ports' MAC
    addresses tell the controller its capacity and delay. Any other link is an edge. There guaranteed packets
    have no tag and cannot be put first, so an edge is held to `bw` only with `shape_edge`.

    `mtu` is the largest packet of hosts. Links between switches that have none take the largest around them.
    `burst_ms` is the controller's setting of that name. Raises InputError before anything is made.
    """

    def __init__(
        self,
        node1: Node,
        node2: Node,
        port1: int | None = None,
        port2: int | None = None,
        *,
        mtu: int | None = None,
        shape_edge: bool = False,
        **params: Any,
    ) -> None:
        self.place = f"link {node1.name} - {node2.name}"
        self.is_trunk = _speaks_openflow(node1) and _speaks_openflow(node2)
        self.shape_edge = _flag(shape_edge, "shape_edge", self.place)
        self._joins_switches = isinstance(node1, Switch) and isinstance(node2, Switch)
        self._own_mtu = number(mtu, "mtu", "bytes", _LEAST_MTU, _MOST_MTU, self.place)
        self._check(params)
        super().__init__(node1, node2, port1, port2, **{**params, "cls1": _Port, "cls2": _Port})
        around = (other.mtu for other in self._neighbours()) if self._joins_switches else ()
        self._set_mtu(round(self._own_mtu or max([HOST_MTU, *around])))
        self._spread_mtu()
        for port in (self.intf1, self.intf2):
            port.join_switch()

    def _check(self, params: dict[str, Any]) -> None:
        shared = {name: value for name, value in params.items() if name not in _FOR_MININET}
        for name in ("cls1", "cls2"):
            if shared.pop(name, None):
                raise InputError(f"{self.place}: {name} cannot be kept, as the link has its own interfaces")
        for own in [shared.pop(name, None) or {} for name in ("params1", "params2")]:
            read_direction({**own, **shared}, self.place)
            for sentence in strangers({**own, **shared}):
                _say_once(f"ignored: {sentence}")

    def _neighbours(self) -> list["SteadyflowLink"]:
        """The other links of this kind on the switches at its ends."""
        switches = [port.node for port in (self.intf1, self.intf2) if isinstance(port.node, Switch)]
        links = (port.link for switch in switches for port in switch.intfList())
        return [link for link in links if isinstance(link, SteadyflowLink) and link is not self]

    def _set_mtu(self, mtu: int) -> None:
        self.mtu = mtu
        for port in (self.intf1, self.intf2):
            with _inside(port.node):
                run("ip", "link", "set", "dev", port.name, "mtu", mtu + TAG_ROOM_BYTES * self._joins_switches)

    def _spread_mtu(self) -> None:
        """Raise the MTU of the links between switches that this link's packets can reach."""
        raised = [self]
        for link in raised:
            for other in link._neighbours():
                if other._joins_switches and other._own_mtu is None and other.mtu < self.mtu:
                    other._set_mtu(self.mtu)
                    raised.append(other)


class _Port(TCIntf):
    """One end of a SteadyflowLink. Mininet configures a TCIntf again when its switch takes it as a port."""

    mac: str | None
    _queues: list[str] | None = None

    def config(self, **params: Any) -> dict[str, Any]:
        """Set the port up. As with TCLink, a later call replaces all of its shaping."""
        wanted = read_direction(params, self.link.place)
        is_first_call = self._queues is None
        if is_first_call:
            with _inside(self.node):
                if isinstance(self.node, Switch) and not params.get("ip"):
                    keep_quiet([self.name])
                else:
                    stop_offloading(self.name)
        result: dict[str, Any] = Intf.config(self, **params)
        is_new_port = not is_first_call and isinstance(self.node, OVSSwitch) and ovs.protect_queues(self.name)
        queues = self._trunk_queues(wanted) if self.link.is_trunk else self._edge_queues(wanted)
        if wanted.needs_netem and not shaping.has_netem():
            _say_once("this kernel has no netem, so delay, jitter and loss are NOT applied")
        with _inside(self.node):
            if is_new_port or queues != self._queues:
                succeeds("tc", "qdisc", "del", "dev", self.name, "root")
                batch("tc", queues)
                self._queues = queues
            is_shaped_edge = self.link.shape_edge and wanted.capacity_mbps and _speaks_openflow(self.node)
            if self.link.is_trunk or is_shaped_edge:
                self._announce(wanted)
        if is_new_port:
            self._prepare_switch()
        return result

    def join_switch(self) -> None:
        """Make sure of being configured when the switch takes this port, at once if it has started."""
        if isinstance(self.node, OVSSwitch) and not self.IP():
            self.node.attach = partial(_attach, self.node)
            if ovs.add_port(self.node.name, self.name, self.node.ports[self]):
                self.config(**self.params)

    def _trunk_queues(self, wanted: Direction) -> list[str]:
        if wanted.capacity_mbps is None:
            _say_once(f"links between switches that have no bw get {DEFAULT_MBPS:g} Mbit/s")
        if not shaping.can_sort_express():
            _say_once("this kernel has no cls_bpf, so links have no express queue for delay bounds")
        return self._shaped(wanted, priority=True)

    def _edge_queues(self, wanted: Direction) -> list[str]:
        if wanted.capacity_mbps and self.link.shape_edge:
            _say_once("links with shape_edge have no priority: a flood on one costs guaranteed packets too")
            return self._shaped(wanted, priority=False)
        if wanted.capacity_mbps or wanted.bulk_packets:
            _say_once(
                "links to hosts and to learning switches are not held to bw and max_queue_size, as "
                "guaranteed packets have no priority there; shape_edge=1 holds them all the same"
            )
        if wanted.needs_netem and shaping.has_netem():
            words = shaping.netem(wanted.delay_ms, wanted.jitter_ms, wanted.loss_percent, _UNSHAPED_PACKETS)
            return [f"qdisc add dev {self.name} root handle 9: {words}"]
        return []

    def _shaped(self, wanted: Direction, priority: bool) -> list[str]:
        inline_tags = priority and getattr(self.node, "datapath", "user") == "user"
        delays = wanted.needs_netem and shaping.has_netem()
        return shaping.Shaper(wanted.burst_ms, priority, inline_tags, delays).commands(
            self.name,
            wanted.capacity_mbps or DEFAULT_MBPS,
            wanted.delay_ms,
            jitter_ms=wanted.jitter_ms,
            loss_percent=wanted.loss_percent,
            bulk_packets=wanted.bulk_packets,
        )

    def _announce(self, wanted: Direction) -> None:
        longest_ms = wanted.delay_ms + wanted.jitter_ms
        address = shaping.nameplate_address(
            wanted.capacity_mbps or DEFAULT_MBPS, longest_ms, self.link.is_trunk
        )
        if address != self.mac:
            run("ip", "link", "set", "dev", self.name, "address", address)
            self.mac = address

    def _prepare_switch(self) -> None:
        """Apply the cures that the userspace datapath needs, also to hosts on links of other kinds."""
        if self.node.datapath != "user":
            return
        for link in (port.link for port in self.node.intfList()):
            ends = () if link is None or isinstance(link, SteadyflowLink) else (link.intf1, link.intf2)
            for end in ends:
                if not isinstance(end.node, Switch):
                    with _inside(end.node):
                        stop_offloading(end.name)
        try:
            if not ovs.enlarge_buffers(self.node.name, port=self.node.ports[self]):
                raise LabError("that needs Linux 5.6, and the right to trace ovs-vswitchd")
        except LabError as error:
            _say_once(f"Open vSwitch's buffers stay small, so floods may cost guaranteed packets: {error}")


def _attach(switch: OVSSwitch, port: Intf | str) -> None:
    """Mininet's `attach`, which by itself would leave a port that is given by name without its queues."""
    type(switch).attach(switch, switch.nameToIntf.get(port, port))


def _speaks_openflow(node: Node) -> bool:
    """Whether a node is a switch that only a controller rules. A standalone one may be a learning switch."""
    learns = isinstance(node, LinuxBridge) or getattr(node, "failMode", None) == "standalone"
    return isinstance(node, Switch) and not learns


def _flag(value: Any, name: str, place: str) -> bool:
    """A truth value, which `mn` passes on as a number or as text."""
    if str(value).lower() not in ("0", "1", "false", "true"):
        raise InputError(f"{place}: {name} must be True or False, not {value!r}")
    return str(value).lower() in ("1", "true")


def _inside(node: Node) -> AbstractContextManager[None]:
    return network_namespace(f"/proc/{node.pid}/ns/net")


@cache
def _say_once(sentence: str) -> None:
    log.lg.warning(f"\n*** steadyflow: {sentence}\n")
