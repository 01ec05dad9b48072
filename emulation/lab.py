"""A running lab: Mininet, Open vSwitch, the controller, and what one does to them.

with Lab(network) as lab:
    video = lab.api.admit(id="video", src="a", dst="c", mbps=8, guarantee="survivable")
    with lab.probe("a", "c", 8) as probe, lab.controller.frozen():
        lab.cut(*video["tunnels"][0]["path"][:2])
        time.sleep(1)
    print(probe.result.lost, probe.result.longest_gap_ms)
"""

import json
import subprocess
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from emulation.control import Controller, describe, describe_cables
from emulation.delay import Delays
from emulation.fabric import Fabric, Host
from emulation.functions.runner import Runner
from emulation.options import LabOptions
from emulation.ovs import OpenVSwitch
from emulation.probes import Probe, Traffic
from emulation.shaping import BURST_MS, can_sort_express
from emulation.system import STOP_SIGNALS, CannotStart, LabError, favour, handling, obstacle, run, wait_until
from emulation.workspace import Workspace, one_at_a_time, sweep
from optimizer.errors import InputError
from optimizer.files.cabling import Cabling
from optimizer.model import Network

FLOOD_PORT = 9


class Lab:
    """Runs in the caller's network namespace, and leaves nothing behind. Hosts and switches go by node name.

    `settings` are the controller's, beside the network; `network=None` among them makes it discover the
    network. `env` is added to its environment. With `controller=False` it is left for the caller to start.
    `source` is a source tree to run it from, such as an earlier release's. `notes` says what a user should
    know about the lab that came up.

    A `cabling` gives the hosts and cables to build, in place of one host for each node and one cable for each
    link. `hosts` then has the first host of each node that has any, and `host` finds the others.
    """

    def __init__(
        self,
        network: Network,
        options: LabOptions | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        env: Mapping[str, str] | None = None,
        controller: bool = True,
        source: Path | None = None,
        cabling: Cabling | None = None,
    ) -> None:
        self.network = network
        self.options = options or LabOptions()
        self.notes: list[str] = []
        self._cabling = cabling and cabling.fitted_to(network)
        described = describe(network)
        if self._cabling and len(self._cabling.cables) > len(network.links):
            described["network"]["links"] = describe_cables(self._cabling)
        self._settings = {**described, **(settings or {})}
        self._env = env or {}
        self._with_controller = controller
        self._source = source
        self._added_controllers = 0
        self._closing = ExitStack()

    def __enter__(self) -> "Lab":
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def start(self) -> None:
        """Return once the controller knows every switch, link and host. Raises LabError."""
        if why := obstacle():
            raise CannotStart(f"the lab cannot run: {why}")
        try:
            with one_at_a_time():
                try:
                    self._build()
                except (LabError, OSError) as error:
                    raise CannotStart(f"the lab could not be built: {error}") from error
                if self._with_controller:
                    self.controller.wait_for()  # its ports are bound, so the next lab will choose others
            if self._with_controller:
                self.wait_ready()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        with handling(STOP_SIGNALS, lambda *_: None):
            self._closing.close()

    def wait_ready(self) -> None:
        """Wait for the switches and links, make the hosts known, and wait until nothing is left to do."""
        switches, hosts = len(self.switches), len(self.fabric.all_hosts)
        timeout_s = 60 + max(switches, hosts)
        self.controller.wait_for(timeout_s, ready=True, switches=switches, links=len(self.fabric.cables))

        def hosts_known() -> bool:
            self.announce_hosts()
            time.sleep(0.2)
            return self.api.health().get("hosts", 0) >= hosts

        wait_until(hosts_known, "the controller to learn every host", timeout_s)
        self.controller.wait_for(timeout_s, settled=True)

    def settle(self) -> None:
        """Wait until the controller has seen every cut and repair, and has acted on them."""
        unseen = 0 if self.options.bfd_ms else sum(self.fabric.links_cut.values())
        links = len(self.fabric.cables) - self.fabric.count_cables(self.fabric.links_cut)
        self.controller.wait_for(settled=True, **({} if unseen else {"links": links}))

    def reset(self) -> None:
        """Stop the probes, release every service, and restore every switch and link."""
        self.traffic.stop_all()
        for node in self.fabric.switches_off:
            self.power_on(node)
        for service in self.api.services():
            self.api.remove(service["id"]).expect(200, 204)
        for link in self.fabric.links_cut:
            self.restore(*link)
        self.settle()

    def add_controller(self, *, start: bool = True, **settings: Any) -> Controller:
        """Connect the switches to one more controller, which ends with the lab. Does not wait for it.

        It has the settings of `controller`, and so the same store, but ports of its own. `settings` are laid
        over these.
        """
        self._added_controllers += 1
        inherited = {key: value for key, value in self.controller.settings.items() if key != "api_port"}
        added = Controller(
            self.workspace.folder, {**inherited, **settings}, self.controller.env, self._added_controllers
        )
        self._reaping.callback(added.kill)
        self.fabric.connect(added.openflow_port)
        if start:
            added.start()
        return added

    def use_controller(self, controller: Controller) -> None:
        """Make `controller` the one that the lab asks and waits for, as after a takeover."""
        self.controller, self.api = controller, controller.api

    def host(self, name: str) -> Host:
        """A node's first host, or the host with that name or IP address. Raises InputError."""
        by_address = (host for host in self.fabric.all_hosts.values() if host.ip == name)
        if found := self.hosts.get(name) or self.fabric.all_hosts.get(name) or next(by_address, None):
            return found
        raise InputError(f"the lab has no host at {name!r}")

    def announce_hosts(self) -> None:
        for host in self.fabric.all_hosts.values():
            self.traffic.announce(host)

    def cut(self, a: str, b: str, silently: bool = False) -> None:
        """Take a link's carrier away or, `silently`, let it drop every packet with the carrier up."""
        self.fabric.cut(a, b, silently)

    def restore(self, a: str, b: str) -> None:
        self.fabric.restore(a, b)

    def power_off(self, node: str) -> None:
        """Let a switch lose power: its links lose carrier, and its OpenFlow connections go silent.

        This needs nftables. A lab that is killed meanwhile leaves its filter behind, so give it a network
        namespace of its own.
        """
        self.fabric.power_off(node)

    def power_on(self, node: str) -> None:
        """Let a switch that lost power start again, with empty tables."""
        self.fabric.power_on(node)

    def probe(
        self,
        src: str,
        dst: str,
        mbps: float,
        match: Mapping[str, Any] | None = None,
        *,
        frame_bytes: int | None = None,
        connections: int = 1,
    ) -> Probe:
        """Start numbered packets that fit a service's `match`. A split flow needs many `connections`."""
        fields = match or {"dst_port": FLOOD_PORT + 1}
        return self.traffic.start(self.host(src), self.host(dst), mbps, fields, frame_bytes, connections)

    def flood(self, src: str, dst: str, mbps: float) -> Probe:
        """Start full-sized UDP packets to the discard port."""
        return self.probe(src, dst, mbps, {"dst_port": FLOOD_PORT}, frame_bytes=1514)

    def run(self, node: str, *command: Any, timeout_s: float = 60) -> str:
        """Run a command in a node's host and return its output. Raises LabError if it fails."""
        return run(*self._inside(node), *command, env=self.ovs.env, timeout_s=timeout_s)

    def spawn(self, node: str, *command: Any, **options: Any) -> subprocess.Popen[Any]:
        """Start a command in a node's host. It ends with the lab at the latest."""
        words = [*self._inside(node), *map(str, command)]
        process = subprocess.Popen(words, **{"env": self.ovs.env, "start_new_session": True, **options})
        favour(process.pid)
        self._reaping.callback(process.wait)
        return process

    def tcp_mbps(self, src: str, dst: str, port: int = 5201, seconds: int = 3) -> float:
        """The goodput of one TCP connection after its first second, by iperf3."""
        server = self.spawn(dst, "iperf3", "--server", "--one-off", "--port", port, stdout=subprocess.DEVNULL)
        try:
            wait_until(lambda: self.run(dst, "ss", "-Hltn", f"sport = {port}"), "iperf3 to listen")
            flags = ("--json", "--omit", 1, "--time", seconds, "--port", port, "--length", "8K")
            report = json.loads(self.run(src, "iperf3", "--client", self.host(dst).ip, *flags))
        finally:
            server.kill()
        if "error" in report:
            raise LabError(f"iperf3: {report['error']}")
        return float(report["end"]["sum_received"]["bits_per_second"]) / 1e6

    def dump(self, node: str, table: str = "flows") -> list[str]:
        """A switch's "flows", "groups" or "meters": one sorted line each, without counters."""
        flags = ["--no-stats"] if table == "flows" else []
        text = self.ovs.ofctl(*flags, f"dump-{table}", self.switches[node])
        lines = text.replace("bands=\n", "bands=").splitlines()
        return sorted(line.strip() for line in lines if line.strip() and not line.startswith("OFPST_"))

    def tables(self) -> dict[str, list[str]]:
        """Every switch's flows, groups and meters, to compare before and after."""
        kinds = ("flows", "groups", "meters")
        return {node: [line for kind in kinds for line in self.dump(node, kind)] for node in self.switches}

    def sent_bytes(self, a: str, b: str) -> int:
        """All that has left switch `a` for `b` so far, tags included."""
        shown = json.loads(run("ip", "-json", "-statistics", "link", "show", self.fabric.ports[a, b]))
        return int(shown[0]["stats64"]["tx"]["bytes"])

    def info(self) -> dict[str, Any]:
        """What outside programs need."""
        stations = [(each, self.fabric.all_hosts[each.name]) for each in self.fabric.cabling.hosts]
        return {
            "version": 1,
            "api": self.api.url,
            "controller_pid": self.controller.pid,
            "hosts": {name: {"ip": host.ip, "pid": host.pid} for name, host in self.hosts.items()},
            "all_hosts": {
                host.name: {"node": station.node, "ip": host.ip, "mac": host.mac, "pid": host.pid}
                for station, host in stations
            },
            "links": [
                {"a": cable.a, "b": cable.b, "interfaces": list(ends)}
                for cable, ends in self.fabric.cables.items()
            ],
            "switches": self.switches,
            "ovs_rundir": str(self.ovs.rundir),
            "instance_runner": self.controller.settings["instance_runner"],
        }

    def _inside(self, node: str) -> list[str]:
        return ["nsenter", f"--net={self.host(node).namespace}"]

    def _build(self) -> None:
        if swept := sweep():
            self.notes.append(f"Removed what {swept} killed lab(s) had left behind.")
        self._reaping = self._closing.enter_context(ExitStack())
        self.workspace = Workspace()
        self._closing.callback(self.workspace.close)
        runner = self.workspace.folder / "functions.sock"
        settings = {"lab": True, "instance_runner": str(runner), **self._settings}
        if self.options.priority and can_sort_express():
            settings.setdefault("express_queue", True)
        self.controller = Controller(self.workspace.folder, settings, {**self.workspace.env, **self._env})
        self.controller.source = self._source
        self._reaping.callback(self.controller.kill)
        self.api = self.controller.api
        if self._with_controller:
            self.controller.start()
        self.ovs = OpenVSwitch(self.workspace, self.options.datapath)
        self._reaping.callback(self.ovs.reap)
        self.traffic = Traffic(self.workspace.env)
        self._reaping.callback(self.traffic.reap)
        self.fabric = Fabric(self.network, self.options, self.workspace, self.ovs, self._cabling)
        self._reaping.callback(self.fabric.reap)
        self.fabric.build(self.controller.openflow_port, self._settings.get("burst_ms") or BURST_MS)
        self.hosts, self.switches = self.fabric.hosts, self.fabric.switches
        self.notes += self.fabric.notes
        if not self._enlarge_buffers():
            self.notes.append(
                "Open vSwitch's buffers stay small here, so floods may cost guaranteed packets."
            )
        self.functions = Runner(self.network, self.switches, self.workspace, self._enlarge_buffers)
        self._closing.callback(self.functions.close)
        self.functions.listen(runner)
        if not self.fabric.delays and any(link.delay_ms for link in self.network.links):
            self._delay_without_netem()

    def _enlarge_buffers(self) -> bool:
        cabling = self.fabric.cabling
        ports = [(host.node, host.port) for host in cabling.hosts[:1]]
        ports += [(cable.a, cable.port_a) for cable in cabling.cables[:1]]
        if self.ovs.datapath == "kernel" or not ports:
            return True
        node, port = ports[0]
        return self.ovs.enlarge_buffers(self.switches[node], port)

    def _delay_without_netem(self) -> None:
        if self.options.userspace_delay:
            self._closing.callback(Delays(self.fabric.delays_ms, self.workspace).close)
            self.notes.append("This kernel has no netem, so a process delays the links.")
        else:
            self.notes.append(
                "This kernel has no netem: links add no delay without `lab: {userspace_delay: true}`."
            )
