"""`steadyflow lab --chaos`: a lab under random requests and faults, and its report in words."""

import shutil
from typing import Any

from emulation.chaos.actions import draw_actions
from emulation.chaos.driver import Driver
from emulation.chaos.network import script_for
from emulation.fabric import DSCP_VALUES
from emulation.system import STOP_SIGNALS, LabError, handling, obstacle
from optimizer.errors import InputError
from optimizer.files import Scenario
from optimizer.policy import check_policy_name
from steadyflow.labrun import started
from steadyflow.output import Output

DEFAULT_S, LONGEST_S = 60.0, 7 * 86_400
_SILENT = ("wait", "finish_updates")


def play_chaos(
    scenario: Scenario | None, seed: int, seconds: float | None, policy: str | None, out: Output
) -> bool:
    """Run and report. Returns whether every promise was kept, and the lab held up."""
    seconds = DEFAULT_S if seconds is None else seconds
    if seed < 0:
        raise InputError("the seed of --chaos must be 0 or more")
    if not 0 < seconds <= LONGEST_S:
        raise InputError(f"--seconds must be above 0, and at most {LONGEST_S}")
    policy = check_policy_name(policy) if policy else (scenario and scenario.policy) or "default"
    for warning in scenario.warnings if scenario else ():
        out.warn(warning)
    script = script_for(scenario)
    if len(script.network.nodes) > DSCP_VALUES:
        raise InputError(f"--chaos can power switches off only in a network of up to {DSCP_VALUES} nodes")
    if not obstacle() and not shutil.which("nft"):
        raise LabError("--chaos needs nftables to power switches off; scripts/install.sh installs it")

    def tell(record: dict[str, Any]) -> None:
        if record["action"] not in _SILENT:
            out.say(_action_in_words(record))

    with started(script, policy, out) as lab:
        driver = Driver(lab, tell)
        with handling(STOP_SIGNALS, lambda *_: setattr(driver, "stopping", True)):
            verdicts = driver.run(draw_actions(script.network, seed, seconds))
            about = {"version": 1, "seed": seed, "policy": policy, "datapath": lab.ovs.datapath}
            report = {**about, "scale": script.scale, "notes": [*script.notes, *lab.notes], **verdicts}
            _show(report, out)
            out.document(report)
    return not (report["breach_count"] or report["error"])


def _action_in_words(record: dict[str, Any]) -> str:
    words = [f"{record['at_s']:8.2f} s ", record["action"].replace("_", " ")]
    words += [record[key] for key in ("id", "node", "what", "guarantee") if key in record]
    if "link" in record:
        words.append(" - ".join(record["link"]))
    if "src" in record:
        words.append(f"{record['src']} to {record['dst']}")
    if "mbps" in record:
        words.append(f"at {record['mbps']:g} Mbit/s")
    if "functions" in record:
        words.append(f"through {', '.join(record['functions'])}")
    if "max_delay_ms" in record:
        words.append(f"within {record['max_delay_ms']:g} ms")
    if "protect" in record:
        words.append(f"against {record['protect']}")
    return " ".join(words) + (f": {record['outcome']}" if record["outcome"] else "")


def _show(report: dict[str, Any], out: Output) -> None:
    packets, pauses = report["packets"], report["pauses"]
    answers = "; ".join(f"{number} {answer}" for answer, number in report["answers"].items())
    out.say(f"Requests: {answers or 'none'}.")
    out.say(f"{packets['sent']:,} packets were judged, and {packets['sent_blocked']:,} that firewalls block.")
    if report["harmed"]:
        keys = ("packets", "harm", "verdict", "why")
        out.table(keys, ([row[key] for key in keys] for row in report["harmed"]))
    out.say(
        f"The machine paused {pauses['count']} times, for {pauses['longest_ms']:g} ms at most. "
        f"That explains {packets['paused']:,} packets."
    )
    for breach in report["breaches"]:
        out.say(_breach_in_words(breach))
    if report["error"]:
        out.warn(f"the run ended early: {report['error']}")
    count = report["breach_count"]
    verdict = f"{count} breach{'es' * (count > 1)}" if count else "no breach"
    ending = ", until it was interrupted" * report["interrupted"]
    out.say(f"Seed {report['seed']}: {verdict} in {report['seconds']:g} s{ending}.")


def _breach_in_words(breach: dict[str, Any]) -> str:
    what = breach["harm"]
    if breach["packets"]:
        ranges = [str(first) if first == last else f"{first}-{last}" for first, last in breach["numbers"]]
        listed = sum(last - first + 1 for first, last in breach["numbers"])
        more = " and more" if listed < breach["packets"] else ""
        what = f"{breach['packets']} {what}, numbers {', '.join(ranges)}{more}"
    detail = f" ({breach['detail']})" if breach["detail"] else ""
    return (
        f"BREACH {breach['from_s']:.3f} to {breach['to_s']:.3f} s, {breach['service'] or 'all services'}: "
        f"{what}{detail}. The promise: {breach['promise']}."
    )
