"""Decides which of the connections that have been won is in use for each switch."""

from typing import Any

from ryu.ofproto import ofproto_v1_3 as of

from controller.core import Core
from controller.openflow.channel import Channel
from controller.openflow.connection import Connection
from controller.rules import MAX_PORT

MAX_SWITCHES = 2048
"""Further switches are left without rules, and health says so."""


class Reception:
    """Takes switches in and lets them go. Of two with one datapath id, the second waits its turn."""

    def __init__(self, core: Core, channel: Channel) -> None:
        self._core, self._channel = core, channel
        self._waiting: list[Connection] = []
        self._reports_liveness: set[int] = set()

    @property
    def has_twins(self) -> bool:
        return any(connection.dpid in self._channel.connections for connection in self._waiting)

    def mastered(self, connection: Any, mastered: bool) -> None:
        """A switch has become ours, or is ours no longer."""
        if mastered:
            self._admit(connection)
            return
        self._core.notices.withdraw(connection)
        if connection in self._waiting:
            self._waiting.remove(connection)
        elif self.rules(connection.datapath):
            del self._channel.connections[connection.dpid]
            self._core.switch_left(connection.dpid)
            waiting, self._waiting = self._waiting, []
            for other in waiting:
                self._admit(other)

    def rules(self, datapath: Any) -> bool:
        """Whether this is the connection that is in use for its switch."""
        connection = self._channel.connections.get(datapath.id)
        return connection is not None and connection.datapath is datapath

    def port_changed(self, datapath: Any, port: Any, deleted: bool) -> None:
        if not self.rules(datapath) or port.port_no >= MAX_PORT:
            return
        topology, end = self._core.topology, (datapath.id, port.port_no)
        if deleted or _has_no_device(port):
            topology.remove_port(end)
        else:
            topology.set_port(end, self._states(datapath.id, [port])[port.port_no], self._core.loop.now())
            topology.describe_port(end, _name_of(port), port.hw_addr)
        self._core.notice()

    def _admit(self, connection: Connection) -> None:
        core, dpid, name = self._core, connection.dpid, _bridge_of(connection)
        earlier = self._channel.connections.get(dpid)
        if earlier and not earlier.closed.done and _bridge_of(earlier) != name:
            both = f"switches {_bridge_of(earlier)} and {name} both have datapath id {dpid}"
            self._turn_away(connection, f"{both}, so {name} is not used; give each a `dpid` of its own")
            return
        if not earlier and len(self._channel.connections) >= MAX_SWITCHES:
            self._turn_away(
                connection, f"switch {name} is not used: {MAX_SWITCHES} are connected, which is the most"
            )
            return
        listed = connection.datapath.ports.values()
        ports = [port for port in listed if port.port_no < MAX_PORT and not _has_no_device(port)]
        if not core.switch_connected(dpid, name, self._states(dpid, ports)):
            why = f"switch {name} (datapath id {dpid}) is not in the settings' network, and is not used"
            core.notices.post(connection, why)
            return
        for port in ports:
            core.topology.describe_port((dpid, port.port_no), _name_of(port), port.hw_addr)
        core.notices.withdraw(connection)
        if earlier:
            earlier.close()
        self._channel.connections[dpid] = connection

    def _turn_away(self, connection: Connection, why: str) -> None:
        self._waiting.append(connection)
        self._core.notices.post(connection, why)

    def _states(self, dpid: int, ports: list[Any]) -> dict[int, bool]:
        """Whether each port works. BFD shows in the LIVE bit, which some switches never set."""
        if any(port.state & of.OFPPS_LIVE for port in ports):
            self._reports_liveness.add(dpid)
        return {
            port.port_no: not (port.config & of.OFPPC_PORT_DOWN or port.state & of.OFPPS_LINK_DOWN)
            and bool(port.state & of.OFPPS_LIVE or dpid not in self._reports_liveness)
            for port in ports
        }


def _has_no_device(port: Any) -> bool:
    """Mininet deletes a link's interfaces and leaves its ports, which Open vSwitch then lists like this."""
    return bool(port.hw_addr == "00:00:00:00:00:00" and port.state & of.OFPPS_LINK_DOWN)


def _name_of(port: Any) -> str:
    return str(port.name.decode(errors="replace"))


def _bridge_of(connection: Connection) -> str:
    """A bridge has the name of its local port."""
    local = connection.datapath.ports.get(of.OFPP_LOCAL)
    return _name_of(local) if local else f"s{connection.dpid}"
