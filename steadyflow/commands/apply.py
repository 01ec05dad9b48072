"""`steadyflow apply`."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

import typer

from optimizer.errors import InputError
from steadyflow.output import JsonFlag, Output

if TYPE_CHECKING:
    from emulation.api import Reply


def command(
    plan: Annotated[Path, typer.Argument(help="A plan saved by `steadyflow plan --save`.")],
    api: Annotated[str, typer.Option(help="The controller's address.")] = "http://127.0.0.1:8080",
    name: Annotated[str | None, typer.Option(help="The plan's name there, if not the file's.")] = None,
    stage: Annotated[int | None, typer.Option(min=1, help="Go to this stage alone.")] = None,
    seconds: Annotated[float, typer.Option(min=0, max=1e7, help="How long each stage lasts.")] = 10.0,
    release: Annotated[bool, typer.Option("--release", help="Release the plan instead.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Play a saved plan on a running controller. The last stage stays until it is released."""
    from emulation.api import Api
    from optimizer.files import read_document
    from optimizer.planfile import stage_to_data
    from steadyflow.planners import verified_plan

    out, client = Output(as_json), Api(api, os.environ.get("STEADYFLOW_TOKEN"))
    route = f"/v1/plans/{quote(name or plan.stem, safe='')}"
    if release:
        out.document(_outcome(client.request("DELETE", route), "release", out))
        return
    timeline = verified_plan(read_document(plan)).timeline
    if not any(item.bookings for item in timeline):
        raise InputError(f"{plan}: this plan holds no services for a controller")
    if stage and stage > len(timeline):
        raise InputError(f"{plan}: there is no stage {stage}; the plan has {len(timeline)}")
    bodies = [stage_to_data(item) for item in (timeline[stage - 1 : stage] if stage else timeline)]
    outcomes = []
    for body in bodies if len(bodies) > 1 else ():  # a plan of which any stage cannot fit is not begun
        reply = client.request("PUT", f"{route}?dry_run=true", body)
        if reply.status != 200:
            outcomes, bodies = [_outcome(reply, body.get("label", ""), out)], []
            break
    started = time.monotonic()
    for number, body in enumerate(bodies):
        time.sleep(max(0.0, started + number * seconds - time.monotonic()))
        outcomes.append(_outcome(client.request("PUT", route, body), body.get("label", ""), out))
        if not outcomes[-1]["accepted"]:
            break
    out.document({"accepted": all(outcome["accepted"] for outcome in outcomes), "stages": outcomes})


def _outcome(reply: "Reply", label: str, out: Output) -> dict[str, Any]:
    if reply.status in (404, 422) and isinstance(reply.body, dict):
        raise InputError(f"the controller says: {reply.body.get('detail')}")
    body = reply.expect(200, 409)
    if reply.status == 409:
        out.say(f"{label}: refused, {body['reason']}: {body['detail']}")
    else:
        out.say(f"{label}: {len(body['moved'])} service(s) changed in {body['steps']} step(s)")
    return {"label": label, "accepted": reply.status == 200, **body}
