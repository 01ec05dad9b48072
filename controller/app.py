"""The Ryu app: `ryu-manager controller.app`. It unpacks events, and leaves all logic to `Core`."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from controller.openflow.engine import ENGINE

# isort: split
from ryu import cfg
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3 as of

from controller.api import create_api
from controller.api.server import listen, serve
from controller.clock import Clock
from controller.core import Core
from controller.discovery import Discovery
from controller.instances import SocketRunner
from controller.measurements import Measurements
from controller.openflow.channel import Channel
from controller.rules import MAX_PORT
from controller.settings import load_settings
from controller.worker import Solver

log = logging.getLogger("steadyflow")

TICK_S = 0.1
_REPLIES = [
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPMeterConfigStatsReply,
    ofp_event.EventOFPPortStatsReply,
]


class Steadyflow(app_manager.RyuApp):
    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Ryu's --wsapi flags are for its own web server where another app uses that, and otherwise for ours.
        ours = "wsgi" not in app_manager.AppManager.get_instance().contexts
        settings = load_settings(*((cfg.CONF.wsapi_host, cfg.CONF.wsapi_port) if ours else ()))
        self._channel = Channel(settings.switch_timeout_s)
        runner = SocketRunner(settings.instance_runner) if settings.instance_runner else None
        self.core = Core(
            settings, self._channel, Solver(settings.policy, settings.deadline_s), runner, Clock()
        )
        self._listener = listen(settings.api_host, settings.api_port)
        self.core.solver.start()
        self._discovery = Discovery(self.core.topology, self._channel.emit)
        self._measurements = Measurements(self.core, self._channel.counters)
        self._news = threading.Event()
        self._reports_liveness: set[int] = set()

    def start(self) -> None:
        super().start()
        hub.spawn(
            serve, self._listener, create_api(self.core, self._measurements, ENGINE, self._channel.set_port)
        )
        hub.spawn(_repeat, self._follow)
        hub.spawn(_repeat, self._measure)
        log.info(
            "Steadyflow runs on %s, with its API on %s port %d", ENGINE, *self._listener.getsockname()[:2]
        )

    def close(self) -> None:
        self.core.close()

    def _follow(self) -> None:
        self._news.wait(TICK_S)
        self._news.clear()
        with self.core.lock:
            self.core.catch_up()
        self._discovery.probe(self.core.clock.now())

    def _measure(self) -> None:
        hub.sleep(self._measurements.interval_s)
        self._measurements.sample()

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == MAIN_DISPATCHER:
            local = datapath.ports.get(of.OFPP_LOCAL)
            name = local.name.decode(errors="replace") if local else f"s{datapath.id}"
            ports = [port for port in datapath.ports.values() if port.port_no < MAX_PORT]
            if self.core.switch_connected(datapath.id, name, self._states(datapath.id, ports)):
                self._channel.datapaths[datapath.id] = datapath
        elif self._channel.closed(datapath):
            self.core.switch_left(datapath.id)
        self._news.set()

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def _port_changed(self, event: Any) -> None:
        datapath, port = event.msg.datapath, event.msg.desc
        if datapath != self._channel.datapaths.get(datapath.id) or port.port_no >= MAX_PORT:
            return
        if event.msg.reason == of.OFPPR_DELETE:
            self.core.topology.remove_port((datapath.id, port.port_no))
        else:
            up = self._states(datapath.id, [port])[port.port_no]
            self.core.topology.set_port((datapath.id, port.port_no), up, self.core.clock.now())
        self._news.set()

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _packet_in(self, event: Any) -> None:
        end = (event.msg.datapath.id, event.msg.match["in_port"])
        if end[0] in self._channel.datapaths and self._discovery.receive(
            end, bytes(event.msg.data), self.core.clock.now()
        ):
            self._news.set()

    @set_ev_cls(_REPLIES, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def _reply(self, event: Any) -> None:
        self._channel.receive(event.msg)

    def _states(self, dpid: int, ports: list[Any]) -> dict[int, bool]:
        """Whether each port works. BFD shows in the LIVE bit, which some switches never set."""
        if any(port.state & of.OFPPS_LIVE for port in ports):
            self._reports_liveness.add(dpid)
        return {
            port.port_no: not (port.config & of.OFPPC_PORT_DOWN or port.state & of.OFPPS_LINK_DOWN)
            and bool(port.state & of.OFPPS_LIVE or dpid not in self._reports_liveness)
            for port in ports
        }


def _repeat(task: Callable[[], None]) -> None:
    while True:
        try:
            task()
        except Exception:
            log.exception("a background task failed, and goes on in a second")
            hub.sleep(1)
