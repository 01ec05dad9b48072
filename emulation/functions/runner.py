"""Starts and stops instances at the controller's word, over the socket that controller/instances.py calls."""

import json
import os
import socketserver
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from emulation.functions.instance import Instance
from emulation.system import LabError
from emulation.workspace import Workspace
from optimizer.errors import SteadyflowError
from optimizer.model import Network

_MOST_REQUEST_BYTES = 4096


class Runner:
    """One process stands for a node's pooled instances of a function.

    A request names a function and nothing more: what runs comes from the network's catalogue. `bridges` gives
    each node's switch, and `on_new_port` is called once one has been given a port.
    """

    def __init__(
        self,
        network: Network,
        bridges: Mapping[str, str],
        workspace: Workspace,
        on_new_port: Callable[[], object] = lambda: None,
    ) -> None:
        self._network, self._bridges, self._workspace = network, bridges, workspace
        self._on_new_port = on_new_port
        self._instances: dict[tuple[str, str], Instance] = {}
        self._stopped: list[dict[str, Any]] = []
        self._numbers = count(1)
        self._lock = threading.RLock()
        self._server: socketserver.UnixStreamServer | None = None

    def listen(self, path: Path) -> None:
        """Answer on a socket for its owner alone, from a thread in the caller's network namespace."""
        answer = self.answer

        class Handler(socketserver.StreamRequestHandler):
            timeout = 5

            def handle(self) -> None:
                with suppress(OSError):
                    reply = answer(self.rfile.readline(_MOST_REQUEST_BYTES))
                    self.wfile.write(json.dumps(reply).encode() + b"\n")

        server = socketserver.UnixStreamServer(str(path), Handler, bind_and_activate=False)
        os.fchmod(server.fileno(), 0o600)
        server.server_bind()
        server.server_activate()
        self._server = server
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
        for site in list(self._instances):
            self.stop(*site)

    def answer(self, line: bytes) -> dict[str, Any]:
        try:
            match json.loads(line):
                case {"op": "start", "node": str(node), "function": str(function)}:
                    return {"port": self.start(node, function)}
                case {"op": "stop", "node": str(node), "function": str(function)}:
                    self.stop(node, function)
                    return {}
                case {"op": "list"}:
                    return {"running": self.running()}
                case {"op": "counters"}:
                    return {"instances": self.counters()}
        except (SteadyflowError, OSError, ValueError) as error:
            return {"error": str(error)}
        return {"error": "expected an op of start, stop, list or counters"}

    def start(self, node: str, function: str) -> int:
        """Start the function unless it runs, and return its port. A first start that fails leaves nothing.

        An instance that has lost its cable does not count as running, and is replaced.
        """
        with self._lock:
            if (old := self._instances.get((node, function))) and not old.has_cable:
                self.stop(node, function)
            instance = self._instances.get((node, function)) or self._plug_in(node, function)
            if instance.pid is None:
                try:
                    instance.start(self._command(node, function))
                except BaseException:
                    if not instance.starts:
                        self._instances.pop((node, function)).close()
                    raise
            return instance.port

    def stop(self, node: str, function: str) -> None:
        with self._lock:
            if instance := self._instances.pop((node, function), None):
                self._stopped = [*self._stopped[-999:], _describe(node, function, instance, "stopped")]
                instance.close()

    def running(self) -> list[dict[str, Any]]:
        with self._lock:
            return [
                {"node": node, "function": function, "port": instance.port, "pid": pid}
                for (node, function), instance in self._instances.items()
                if (pid := instance.pid) and instance.has_cable
            ]

    def counters(self) -> list[dict[str, Any]]:
        """What each instance has counted since its last start, those that were stopped included."""
        with self._lock:
            return self._stopped + [
                _describe(*site, instance, "running" if instance.pid else "dead")
                for site, instance in self._instances.items()
            ]

    def _plug_in(self, node: str, function: str) -> Instance:
        if self._network.node(node).name not in self._bridges:
            raise LabError(f"no switch here has the datapath id of {node}")
        workspace, number = self._workspace, next(self._numbers)
        package = str(Path(__file__).parents[2])
        env = {
            **workspace.env,
            "STEADYFLOW_NODE": node,
            "STEADYFLOW_FUNCTION": function,
            "PYTHONPATH": os.pathsep.join(filter(None, (workspace.env.get("PYTHONPATH"), package))),
        }
        cable, log = (
            f"fn{workspace.number & 0xFFFFFF:06x}-{number}",
            workspace.folder / f"function-{number}.log",
        )
        instance = Instance(self._bridges[node], cable, workspace.number, env, log)
        self._instances[node, function] = instance
        self._on_new_port()
        return instance

    def _command(self, node: str, name: str) -> list[str]:
        """A name outside the catalogue is a planner's own function, and gets a forwarder."""
        function = self._network.catalogue.functions.get(name)
        if function and function.command:
            return list(function.command)
        rules = [rule.model_dump(mode="json") for rule in function.block] if function else []
        number = str(self._network.node_index[node] + 1)
        return [
            sys.executable,
            "-m",
            "emulation.functions.builtin",
            name if function else "",
            number,
            json.dumps(rules),
        ]


def _describe(node: str, function: str, instance: Instance, state: str) -> dict[str, Any]:
    return {
        **instance.counters(),
        "node": node,
        "function": function,
        "state": state,
        "starts": instance.starts,
    }
