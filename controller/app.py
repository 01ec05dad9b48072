"""The Ryu app: `ryu-manager controller.app`. It unpacks events for `Core` and `Roles`."""

import logging
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from controller.openflow.engine import ENGINE

# isort: split
from ryu import cfg
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import DEAD_DISPATCHER, HANDSHAKE_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3 as of

from controller.api import create_api, create_idle_api
from controller.api.server import allow_open_files, listen, serve
from controller.core import Core
from controller.discovery import Discovery
from controller.green import GreenLoop
from controller.health import health, idle_health
from controller.instances import SocketRunner
from controller.measurements import Measurements
from controller.openflow.channel import Channel
from controller.openflow.connection import Connection
from controller.openflow.reception import Reception
from controller.relay import Relay
from controller.roles import Role, Roles
from controller.rules import COOKIE, Table
from controller.settings import load_settings
from controller.solvers import WORKERS
from controller.store import Store, StoreLock
from controller.worker import WorkerProcess
from optimizer.errors import SteadyflowError

log = logging.getLogger("steadyflow")

TICK_S = 0.1
WATCH_STORE_S = 0.05
RETRIES_WITHIN_S = 10.0
"""Open vSwitch tries to connect again within this."""
PORT_WAIT_S = 2.0
"""A standby leaves the API's port alone for so long, as a master that starts beside it may want the same."""
_IDLE_PROBLEMS = {
    Role.STANDBY: "this controller is a standby: another has the store",
    Role.PASSIVE: "another controller rules these switches, so this one touches nothing; stop it",
}


class Steadyflow(app_manager.RyuApp):
    """`core` is None while the controller is a standby."""

    OFP_VERSIONS = (of.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Ryu's --wsapi flags are for its own web server where another app uses that, and otherwise for ours.
        ours = "wsgi" not in app_manager.AppManager.get_instance().contexts
        settings = self._settings = load_settings(
            *((cfg.CONF.wsapi_host, cfg.CONF.wsapi_port) if ours else ())
        )
        allow_open_files()
        self.core: Core | None = None
        self._loop = GreenLoop()
        self._channel = Channel(self._loop)
        self._lock = StoreLock(settings.store)
        self._roles = Roles(self._loop, self._lock.identity, Role.STANDBY)
        self._roles.on_passive = self._give_way
        self._workers = [WorkerProcess(settings.policy, settings.deadline_s) for _ in range(WORKERS)]
        self._api = self._idle_api = create_idle_api(settings, self._health)
        self._listener: socket.socket | None = None
        self._listening_since: float | None = None
        if not settings.standby or self._lock.acquire():
            store = Store(self._lock)
            self._listener = listen(settings.api_host, settings.api_port)
            self._become_master(store)
        self._workers[0].start()

    def start(self) -> None:
        super().start()
        hub.spawn(self._loop.run)
        if self._listener:
            self._serve(self._listener)
        else:
            hub.spawn(self._stand_by)
        hub.spawn(_repeat, self._probe)
        hub.spawn(_repeat, self._measure)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        if self.core:
            self.core.close()

    def _become_master(self, store: Store) -> None:
        settings, loop, channel = self._settings, self._loop, self._channel
        runner = SocketRunner(settings.instance_runner) if settings.instance_runner else None
        core = Core(settings, loop, store, channel, self._workers, runner, self._listening_since)
        relay = Relay(core.topology, lambda: core.wiring, channel.emit, core.chained_to, core.notices)
        self._discovery = Discovery(
            settings, core.topology, lambda: core.wiring, channel.emit, relay, core.notices
        )
        self._discovery.waits_for_switches = lambda: not core.switches_back.done
        core.ask_for = lambda address: self._discovery.ask_for(address, loop.now())
        self._reception = Reception(core, channel)
        self._roles.on_mastered = self._reception.mastered
        self._measurements = Measurements(core, lambda dpid: loop.wait(channel.counters(dpid)))
        self.core = core
        self._roles.has_services = lambda: bool(core.executor.confirmed)
        self._roles.take_over()
        self._api = create_api(
            core, self._measurements, self._health, lambda end, up: loop.wait(channel.set_port(end, up))
        )

    def _stand_by(self) -> None:
        """Wait for the store, and take over. The API's port may be the master's, and free only then."""
        log.info("Steadyflow stands by: another controller has %s", self._settings.store)
        self._listening_since = self._loop.now()
        tried_port = False
        try:
            while not self._lock.acquire():
                if not tried_port and self._loop.now() > self._listening_since + PORT_WAIT_S:
                    tried_port = True
                    self._listen_if_free()
                hub.sleep(WATCH_STORE_S)
            log.warning("the other controller has gone; taking over")
            self._become_master(Store(self._lock))
        except SteadyflowError as error:
            log.critical("error: cannot take over: %s", error)
            os._exit(1)
        until = self._loop.now() + PORT_WAIT_S
        while not self._listen_if_free():
            if self._loop.now() > until:
                log.error("port %d is in use, so there is no API until it is free", self._settings.api_port)
                until = float("inf")
            hub.sleep(WATCH_STORE_S)

    def _listen_if_free(self) -> bool:
        if not self._listener:
            with suppress(SteadyflowError):
                self._listener = listen(self._settings.api_host, self._settings.api_port)
                self._serve(self._listener)
        return self._listener is not None

    def _serve(self, listener: socket.socket) -> None:
        hub.spawn(serve, listener, lambda *request: self._api(*request))
        log.info("Steadyflow runs on %s, with its API on %s port %d", ENGINE, *listener.getsockname()[:2])

    def _give_way(self) -> None:
        self._api = self._idle_api
        if self.core:
            self.core.give_way()

    def _health(self) -> dict[str, Any]:
        role = self._roles.role
        if role is not Role.MASTER or self.core is None:
            return idle_health(self._settings, ENGINE, role.value, [_IDLE_PROBLEMS[role]])
        contested = [f"another controller rules switch {dpid}" for dpid in sorted(self._roles.contested)]
        answer = health(self.core, ENGINE, contested)
        return {**answer, "ready": answer["ready"] and not self._reception.has_twins}

    def _probe(self) -> None:
        hub.sleep(TICK_S)
        if self.core and self._discovery.probe(self._loop.now()):
            self.core.notice()

    def _measure(self) -> None:
        hub.sleep(self._measurements.interval_s if self.core else 1)
        if self.core:
            self._measurements.sample()

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            connection = Connection(self._loop, event.datapath, self._settings.switch_timeout_s)
            self._loop.spawn(self._roles.attend(connection), urgent=True)
        elif known := getattr(event.datapath, "steadyflow", None):
            known.closed.resolve()

    @set_ev_cls(ofp_event.EventOFPHello, [HANDSHAKE_DISPATCHER, DEAD_DISPATCHER])
    def _greeted(self, event: Any) -> None:
        if self.core and event.msg.version < of.OFP_VERSION:
            why = "a switch that lacks OpenFlow 1.3 has tried to connect; give it `protocols=OpenFlow13`"
            self.core.notices.post("old OpenFlow", why, for_s=RETRIES_WITHIN_S)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def _port_changed(self, event: Any) -> None:
        if self.core:
            message = event.msg
            self._reception.port_changed(message.datapath, message.desc, message.reason == of.OFPPR_DELETE)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _packet_in(self, event: Any) -> None:
        message = event.msg
        if self.core and message.cookie == COOKIE and self._reception.rules(message.datapath):
            end = (message.datapath.id, message.match.get("in_port", 0))
            frame = bytes(message.data)
            if message.table_id == Table.SPLIT:
                for watcher in self.core.sample_watchers:
                    watcher(end[0], message.match.get("metadata", 0), frame)
            elif not self._channel.take_marker(frame) and self._discovery.receive(
                end, frame, self._loop.now()
            ):
                self.core.notice()
            hub.sleep(0)  # Ryu would hand over all that wait before anything else runs


def _repeat(task: Callable[[], None]) -> None:
    while True:
        try:
            task()
        except Exception:
            log.exception("a background task failed, and goes on in a second")
            hub.sleep(1)
