"""What `steadyflow lab` and `steadyflow demo` share: a lab for a scenario, and its report in words."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from emulation.lab import Lab
from emulation.options import LabOptions, read_options
from emulation.playback import Playback
from emulation.script import Script, prepare
from emulation.system import STOP_SIGNALS, LabError, handling, has_kernel_datapath, obstacle
from optimizer.errors import InputError
from optimizer.files import Scenario
from optimizer.files.cabling import Cabling
from steadyflow.output import Output

_DATAPATHS = {"user": "in userspace", "kernel": "on the kernel datapath"}


class Stopped(BaseException):
    """A signal asks the lab to end. Mininet's prompt would swallow a KeyboardInterrupt."""


def _stop(number: int, frame: Any) -> None:
    raise Stopped


@contextmanager
def played(
    scenario: Scenario, policy: str, out: Output, with_traffic: bool = True, cabling: Cabling | None = None
) -> Iterator[tuple[Lab, dict[str, Any]]]:
    """Start a lab and play the scenario; give the lab, still running, and the report."""
    options = read_options(scenario)
    if cabling:
        _check_senders(scenario, options, cabling, with_traffic)
    _check_machine()
    kernel = options.datapath != "user" and has_kernel_datapath()
    script = prepare(scenario, options, "kernel" if kernel else "user", with_traffic)
    with started(script, policy, out, cabling) as lab:
        playback = Playback(lab, script, lambda record: out.say(_in_words(record)), with_traffic)
        playback.run()
        yield lab, playback.report()


@contextmanager
def started(script: Script, policy: str, out: Output, cabling: Cabling | None = None) -> Iterator[Lab]:
    """Start a lab on the script's network and introduce it. A signal ends it with a LabError."""
    _check_machine()
    try:
        with (
            handling(STOP_SIGNALS, _stop),
            Lab(script.network, script.options, settings={"policy": policy}, cabling=cabling) as lab,
        ):
            out.say(
                f"Mininet is up: {len(lab.switches)} switches, {len(lab.network.links)} links, "
                f"Open vSwitch {_DATAPATHS[lab.ovs.datapath]}, "
                f"ryu-manager on {lab.api.health().get('engine')}, policy {policy}."
            )
            for note in (*script.notes, *lab.notes):
                out.say(note)
            yield lab
    except Stopped:
        raise LabError("interrupted; the lab has been removed") from None


def _check_senders(scenario: Scenario, options: LabOptions, cabling: Cabling, with_traffic: bool) -> None:
    """Refuse traffic from or to a switch that has no host."""
    bare = scenario.network.node_index.keys() - {host.node for host in cabling.hosts}
    streams = [("a flood", flood.src, flood.dst) for flood in options.floods]
    if with_traffic:
        services = (event.add for event in scenario.events if event.add)
        streams += [(f"service {service.id!r}", service.src, service.dst) for service in services]
    for what, *ends in streams:
        if without := bare.intersection(ends):
            raise InputError(
                f"{what} has an end at {min(without)!r}, which has no host to send or receive it"
            )


def _check_machine() -> None:
    if why := obstacle():
        raise LabError(f"the lab cannot run: {why}. `steadyflow simulate` needs no switches")


def show_traffic(report: dict[str, Any], out: Output) -> None:
    columns = {"sent": "sent", "lost": "lost", "delivered": "delivered", "delivered_mbps": "Mbit/s"}
    columns["longest_gap_ms"] = "gap (ms)"
    if any(service["max_delay_ms"] for service in report["services"]):
        columns.update(delay_ms="delay (ms)", max_delay_ms="bound (ms)")

    def figures(row: dict[str, Any]) -> list[Any]:
        return [row.get(key) if row["sent"] else None for key in columns]

    rows = [[row["id"], row["reason"] or row["state"], *figures(row)] for row in report["services"]]
    rows += [[f"{row['src']} to {row['dst']}", "flood", *figures(row)] for row in report["floods"]]
    if rows:
        out.table(["traffic", "state", *columns.values()], rows)
    for row in report["services"]:
        if row["degraded"]:
            out.say(f"{row['id']} ends as degraded: {row['degraded']}.")
    if report["instances"]:
        keys = ("function", "node", "state", "packets", "dropped")
        out.table(keys, ([instance.get(key) for key in keys] for instance in report["instances"]))


def _in_words(record: dict[str, Any]) -> str:
    subject = " - ".join(record["link"]) if "link" in record else record.get("node") or record.get("id") or ""
    line = f"{record['at']:6g} s  {record['event']} {subject}".rstrip()
    if record.get("reason"):
        return f"{line}: refused, {record['reason']}: {record.get('detail', '')}"
    if tunnels := record.get("tunnels"):
        line += ": " + "; ".join(f"{each['mbps']:g} Mbit/s on {' > '.join(each['path'])}" for each in tunnels)
    if moved := record.get("moved"):
        line += f", after moving {', '.join(moved)}"
    return line
