"""`steadyflow topology`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from optimizer.errors import InputError
from steadyflow.flags import CustomFlag, TopoFlag
from steadyflow.output import JsonFlag, Output, check_destination, check_picture_name

if TYPE_CHECKING:
    from optimizer.files import NetworkFile

_NAMES_SHOWN = 12


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            help="A network or scenario file, a name such as sndlib/polska, or one such as ring:6."
        ),
    ] = None,
    topo: TopoFlag = None,
    custom: CustomFlag = None,
    capacity_mbps: Annotated[
        str | None, typer.Option(metavar="RATE", help="Give every link this capacity.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="The file's code page, such as cp1250.")] = None,
    draw: Annotated[Path | None, typer.Option(help="Draw the network to a .png, .svg or .pdf file.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the network to a .yaml, .json or .graphml file.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Describe a network: its size, its weak links, and every default that reading it applied."""
    from optimizer.files import load_network, network_to_data, write_network

    if (source is None) == (topo is None and not custom):
        raise InputError("give a network's file or name, or else --topo or --custom")
    if draw:
        check_picture_name(draw)
    for path in (out, draw):
        check_destination(path, source or "")
    if source is None:
        from steadyflow.topos import load_topo

        found = load_topo(topo, custom or (), capacity_mbps)
    else:
        found = load_network(source, capacity_mbps=capacity_mbps, encoding=encoding)
    summary = _summary(found)
    notes = [f"in the lab, {note}" for note in found.cabling.notes] if found.cabling else []
    warnings = [*found.warnings, *notes, *(write_network(found, out) if out else ())]
    if draw:
        _draw(found, summary, draw)
    output = Output(as_json)
    for line in warnings:
        output.warn(line)
    for line in _lines(found, summary):
        output.say(line)
    for path in filter(None, (out, draw)):
        output.say(f"Wrote {path}")
    data = network_to_data(found.network, found.demands)
    output.document({"version": 1, **data, "summary": summary, "warnings": warnings})


def _summary(found: NetworkFile) -> dict[str, Any]:
    from optimizer.files.rules import parts
    from optimizer.files.survey import bridges, protectable_share

    network, cabling = found.network, found.cabling
    hosts = [{**asdict(host), "address": str(host.address)} for host in cabling.hosts] if cabling else []
    return {
        "nodes": len(network.nodes),
        "links": len(network.links),
        "listed_links": found.listed_links,
        "demands": len(found.demands),
        "parts": len(parts(network)),
        "bridges": [list(key) for key in bridges(network)],
        "protectable_share": protectable_share(network),
        **({"hosts": hosts, "cables": list(map(asdict, cabling.cables))} if cabling else {}),
    }


def _lines(found: NetworkFile, summary: dict[str, Any]) -> list[str]:
    from optimizer.files.messages import counted

    def span(values: list[float], unit: str) -> str:
        low, high = (f"{round(value, 3):,.10g}" for value in (min(values), max(values)))
        return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"

    network = found.network
    listed = f" ({found.listed_links:,} listed)" if found.listed_links != len(network.links) else ""
    size = f"{counted(len(network.nodes), 'node')}, {counted(len(network.links), 'link')}{listed}"
    rows = {}
    if network.links:
        rows["Capacity"] = span([link.capacity_mbps for link in network.links], "Mbit/s")
        rows["Delay"] = span([link.delay_ms for link in network.links], "ms")
    if found.demands:
        rows["Demands"] = (
            f"{len(found.demands):,}, {span([sum(d.mbps for d in found.demands)], 'Mbit/s')} in all"
        )
    if summary["parts"] > 1:
        rows["Parts"] = str(summary["parts"])
    rows["Bridges"] = _first_few([" - ".join(ends) for ends in summary["bridges"]])
    percent = min(100 * summary["protectable_share"], 100 if summary["protectable_share"] == 1 else 99.9)
    rows["Protectable"] = f"{percent:.1f}% of node pairs"
    if len(network.nodes) <= 60:
        rows["Nodes"] = ", ".join(network.node_index)
    if found.cabling:
        hosts = [f"{host.name} ({host.address.ip}) on {host.node}" for host in found.cabling.hosts]
        rows["Hosts"] = _first_few(hosts)
    return [f"{network.name}: {size}"] + [f"  {label:<12} {text}" for label, text in rows.items()]


def _first_few(names: list[str]) -> str:
    more = ", ... (--json lists all)" if len(names) > _NAMES_SHOWN else ""
    return f"{len(names)}: {', '.join(names[:_NAMES_SHOWN])}{more}" if names else "none"


def _draw(found: NetworkFile, summary: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    from steadyflow.netplot import draw_network

    figure = Figure(figsize=(11, 7.5), layout="tight")
    axes = figure.subplots()
    red = dict.fromkeys(map(tuple, summary["bridges"]), "#d1342f")
    draw_network(axes, found.network, found.positions, link_colours=red)
    axes.set_title(found.network.name + " (bridges in red)" * bool(red), parse_math=False)
    figure.savefig(path, dpi=150)
