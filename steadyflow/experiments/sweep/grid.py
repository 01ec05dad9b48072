"""Reading a sweep file into its grid of runs. Every point is checked before any run starts."""

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import Any

from optimizer.admission.decisions import DEFAULT_DEADLINE_S
from optimizer.errors import InputError, unknown
from optimizer.files import Document
from optimizer.files.scenario import PLANNERS
from optimizer.policy import check_policy_name, load_policy
from steadyflow.experiments import Row, Run
from steadyflow.experiments.engine.page import settings_text
from steadyflow.experiments.sweep.case import WORKLOADS, Case, digest_of, with_value
from steadyflow.experiments.sweep.settings import SeedCount, SeedList, Settings, TimeLimit
from steadyflow.planners import planner

MAX_POINTS = 10_000
MAX_RUNS = 10_000_000


@dataclass(frozen=True)
class Point:
    """What stays the same while seeds and contenders vary."""

    labels: Row
    case: Case
    time_limit_s: float


@dataclass(frozen=True)
class Contender:
    """A policy or a method. `file` is that of a policy given by path; `stamp` changes with its code."""

    name: str
    file: Path | None = None
    stamp: str = ""


@dataclass(frozen=True)
class Sweep:
    settings: Settings
    points: list[Point]
    contenders: dict[str, Contender]
    seeds: Sequence[int]
    warnings: list[str]

    @property
    def role(self) -> str:
        """The name of the contenders' column."""
        return "method" if self.settings.plan else "policy"

    @property
    def size(self) -> int:
        return len(self.points) * len(self.contenders) * len(self.seeds)

    def runs(self) -> Iterator[Run]:
        """Seed by seed, so that an interrupted sweep has covered its grid evenly."""
        from steadyflow.experiments.sweep.measures import plan_with, play_policy

        kind, version = self.settings.plan, metadata.version("steadyflow")
        codes = {c.name: {str(c.file): c.stamp} if c.file else {} for c in self.contenders.values()}
        for seed in self.seeds:
            for point, (label, contender) in product(self.points, self.contenders.items()):
                case = point.case.model_dump(mode="json")
                case["digests"] |= codes[contender.name]
                chosen = {"kind": kind, "method": contender.name} if kind else {"policy": contender.name}
                yield Run(
                    plan_with if kind else play_policy,
                    {"case": case, **chosen, "time_limit_s": point.time_limit_s},
                    seed,
                    self.settings.timed,
                    {**point.labels, self.role: label},
                    version + contender.stamp,
                )


def read_sweep(document: Document) -> Sweep:
    """Raises InputError."""
    document.check_version()
    settings = document.parse(Settings)
    seeds = _seeds(document, settings)
    axes = _axes(document, settings)
    contenders = _contenders(document, settings)
    points = math.prod(map(len, axes.values()))
    if points > MAX_POINTS or points * len(contenders) * len(seeds) > MAX_RUNS:
        raise document.error(f"a sweep can have at most {MAX_POINTS:,} settings and {MAX_RUNS:,} runs")
    warnings = dict.fromkeys(document.warnings)
    grid = [
        _point(document, settings, dict(zip(axes, choice, strict=True)), seeds[0], warnings)
        for choice in product(*axes.values())
    ]
    return Sweep(settings, grid, contenders, seeds, list(warnings))


def _seeds(document: Document, settings: Settings) -> Sequence[int]:
    if isinstance(settings.seeds, list):
        return list(dict.fromkeys(document.parse(SeedList, "seeds")))
    return range(1 if document.get("seeds") is None else document.parse(SeedCount, "seeds"))


def _contenders(document: Document, settings: Settings) -> dict[str, Contender]:
    found = {}
    if settings.plan:
        with document.at("plan"):
            known = planner(settings.plan).METHODS
        for index, name in enumerate(settings.methods or ["default"]):
            if name not in known:
                raise document.error(unknown("method", name, known), "methods", index)
            found[name] = Contender(name)
        return found
    for index, label in enumerate(settings.policies or ["default"]):
        with document.at("policies", index):
            name = check_policy_name(label, document.folder)
            policy = load_policy(name)
        if Path(name).is_absolute():
            file = Path(name if name.endswith(".py") else name.rpartition(":")[0])
            found[label] = Contender(name, file, digest_of(file) or "")
        else:
            found[label] = Contender(name, None, digest_of(Path(inspect.getfile(type(policy)))) or "")
    return found


def _axes(document: Document, settings: Settings) -> dict[str, list[tuple[Any, Any]]]:
    """For each column of the grid, its values, each with its label."""
    axes: dict[str, list[tuple[Any, Any]]] = {}
    for column, key in (("scenario", "scenarios"), ("network", "networks")):
        entries = getattr(settings, key) or ()
        for index, entry in enumerate(entries):
            if not isinstance(entry, str | dict):
                raise document.error("expected a name, a path or a mapping", key, index)
            label = _name_of(entry) or f"{column} {index + 1}"
            if sum(_name_of(other) == label for other in entries) > 1:
                label = f"{label} ({index + 1})"
            axes.setdefault(column, []).append((label, _anchored(document, column, entry)))
    for path, values in settings.parameters.items():
        if path in ("network", "policy", "scenario", "seed", "method"):
            raise document.error("this has a list of its own, at the top of the file", "parameters", path)
        distinct = {repr(value): value for value in values}.values()
        axes[path] = [(value, value) for value in distinct]
    return axes


def _name_of(entry: Any) -> str:
    return str(entry.get("source", "")) if isinstance(entry, dict) else str(entry)


def _anchored(document: Document, column: str, entry: Any) -> Any:
    """The entry with its file's path made absolute, since it counts from the sweep file's folder."""
    path = document.path(_name_of(entry)).absolute()
    if not _name_of(entry) or not (path.is_file() or column == "scenario"):
        return entry
    return {**entry, "source": str(path)} if isinstance(entry, dict) else str(path)


def _point(
    document: Document, settings: Settings, choice: dict[str, Any], seed: int, warnings: dict[str, None]
) -> Point:
    labels = {column: label for column, (label, _) in choice.items()}
    changes = {column: value for column, (_, value) in choice.items()}
    source = changes.pop("scenario", {})
    own: Any = {"workload": settings.workload, "time_limit_s": settings.time_limit_s}
    try:
        for path in [path for path in changes if path.split(".")[0] in own]:
            own = with_value(own, path.split("."), changes.pop(path))
        case = Case(
            source=source,
            folder=str(document.folder.absolute()),
            changes=changes,
            seeded=tuple(settings.seeded or ()),
            workload=_workload(Document(own)),
        )
        time_limit_s = Document(own).parse(TimeLimit | None, "time_limit_s")
        opened = {Path(source)} if isinstance(source, str) else set()
        scenario = case.scenario(seed, opened)
        if settings.plan in PLANNERS:
            scenario.section(settings.plan)
        if not (settings.plan or scenario.events):
            raise InputError("there are no events to play; add a workload, a plan, or a scenario with events")
    except InputError as error:
        raise document.error(f"with {settings_text(labels)}: {error}") from None
    warnings.update(dict.fromkeys(scenario.warnings))
    digests = {str(path): digest for path in sorted(opened) if (digest := digest_of(path))}
    if time_limit_s is None:
        time_limit_s = planner(settings.plan).TIME_LIMIT_S if settings.plan else DEFAULT_DEADLINE_S
    return Point(labels, case.model_copy(update={"digests": digests}), time_limit_s)


def _workload(document: Document) -> Any:
    if document.get("workload") is None:
        return None
    kind = str(document.get("workload", "kind") or "")
    if kind not in WORKLOADS:
        raise document.error(unknown("workload", kind, WORKLOADS), "workload", "kind")
    return document.parse(WORKLOADS[kind], "workload")
