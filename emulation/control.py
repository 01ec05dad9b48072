"""The controller as a child process, started as a user would start it."""

import json
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from emulation.api import Api
from emulation.system import LabError, favour, free_port, run, wait_until
from emulation.workspace import VARIABLE
from optimizer.files import network_to_data
from optimizer.files.cabling import Cabling
from optimizer.model import Network

NICENESS = -10
"""Below the switches and the probes, whose delays would show as loss."""


def describe(network: Network) -> dict[str, Any]:
    """The `network` and `chains` of the controller's settings."""
    chains = network.catalogue.model_dump(mode="json")
    return {"network": network_to_data(network), "chains": chains}


def describe_cables(cabling: Cabling) -> list[dict[str, Any]]:
    """The `links` of the settings' network, with one for each cable.

    They are in the order of their ports at the node that sorts first, by which the controller numbers them.
    """
    cables = sorted(cabling.cables, key=lambda each: each.port_a if each.a < each.b else each.port_b)
    return [
        {"a": each.key[0], "b": each.key[1], "capacity_mbps": each.capacity_mbps, "delay_ms": each.delay_ms}
        for each in cables
    ]


def export_release(commit: str, folder: Path) -> Path:
    """Unpack an earlier commit's source tree into `folder`, and return that, to be a controller's `source`.

    Raises LabError unless this package lies in a Git clone that has the commit.
    """
    folder.mkdir(parents=True, exist_ok=True)
    archive = folder.resolve() / "release.tar"
    run("git", "-C", Path(__file__).parent.parent, "archive", "--output", archive, commit)
    run("tar", "--extract", "--file", archive, "--directory", folder)
    archive.unlink()
    return folder.resolve()


class Controller:
    """A controller's process. `number` counts a lab's controllers from 0, and keeps their files apart.

    These are read at each start: `settings`, of which a None is left out of the file; `env`; `app`, the Ryu
    app to run; and `source`, a source tree to run in place of the installed one.
    """

    def __init__(
        self, folder: Path, settings: Mapping[str, Any], env: Mapping[str, str], number: int = 0
    ) -> None:
        self.openflow_port = free_port(6653 + number)
        api_port = settings.get("api_port") or free_port(8080 + number)
        self.api = Api(
            f"http://127.0.0.1:{api_port}", settings.get("api_token") or env.get("STEADYFLOW_TOKEN")
        )
        self.settings = {
            "version": 1,
            "api_port": api_port,
            "store": str(folder / "services.db"),
            **settings,
        }
        self.env = dict(env)
        self.app = "controller.app"
        self.source: Path | None = None
        self._config = folder / f"settings{number or ''}.json"
        self._log = folder / f"controller{number or ''}.log"
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        if self._process is None:
            raise LabError("the controller has not been started")
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def exit_status(self) -> int | None:
        """The status that the process ended with, or None if it has not ended."""
        return self._process.poll() if self._process else None

    def connected_switches(self) -> int:
        """How many TCP connections its OpenFlow port has. This needs no answer from the controller."""
        return len(run("ss", "-Htn", "state", "established", f"sport = {self.openflow_port}").splitlines())

    def log(self) -> str:
        """All that the controller has printed, over all its starts."""
        with suppress(FileNotFoundError):
            return self._log.read_text(errors="replace")
        return ""

    def command_line(self) -> str:
        """How to start it from a shell, such that it still ends with the lab."""
        variables = [f"{VARIABLE}={self.env[VARIABLE]}", f"STEADYFLOW_CONFIG={self._config}"]
        return shlex.join(["env", *variables, *self._command()])

    def _command(self) -> list[str]:
        script = Path(sys.executable).with_name("ryu-manager")
        installed = script.exists() and not self.source
        launcher = [str(script)] if installed else [sys.executable, "-m", "controller.launcher"]
        return [*launcher, self.app, "--ofp-tcp-listen-port", str(self.openflow_port)]

    def start(self) -> None:
        """Start it, and return at once."""
        given = {key: value for key, value in self.settings.items() if value is not None}
        if self.source:  # an earlier release does not know this key, which only silences a warning
            given.pop("express_queue", None)
        self._config.write_text(json.dumps(given))
        env = {**self.env, "STEADYFLOW_CONFIG": str(self._config), "PYTHONUNBUFFERED": "1"}
        if self.source:
            env["PYTHONPATH"] = str(self.source)
        with open(self._log, "ab") as log:
            self._process = subprocess.Popen(
                self._command(),
                cwd=self.source,  # `python -m` looks in the working directory first
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        favour(self.pid, NICENESS)

    def wait_for(self, timeout_s: float = 60, **wanted: Any) -> dict[str, Any]:
        """Wait until `/v1/health` shows these values, as in `wait_for(settled=True, links=4)`."""
        health: dict[str, Any] = {}

        def reached() -> bool:
            nonlocal health
            if not self.running:
                raise LabError(f"the controller has stopped with status {self.exit_status}")
            health = self.api.health()
            return bool(health) and all(health.get(key) == value for key, value in wanted.items())

        try:
            wait_until(reached, f"the controller to report {wanted}", timeout_s)
        except LabError as error:
            last = " ".join(self.log().strip().splitlines()[-1:])
            raise LabError(f"{error}; its health: {health or 'none'}; its last words: {last}") from None
        return health

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Within this, the controller's connections stay open but it does nothing."""
        os.killpg(self.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGCONT)

    def kill(self, number: int = signal.SIGKILL) -> None:
        """Signal the controller alone, as a crash would, and wait for its end."""
        if self._process:
            self._process.send_signal(number)
            self._process.wait(30)

    def restart(self) -> None:
        """`kill -9`, start with the same store, and wait until the switches are in sync."""
        self.kill()
        self.start()
        self.wait_for(ready=True, settled=True)
