"""What `/metrics` gives Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.core import Core
from controller.events import Happening
from controller.health import count_degraded, count_services
from controller.measurements import Measurements
from optimizer.chains.power import power_w

_BUCKETS_S = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)


class Metrics(Collector):
    """Counts events as they happen, and reads the present state when it is scraped."""

    def __init__(self, core: Core, measurements: Measurements) -> None:
        self._core, self._measurements = core, measurements
        self._registry = registry = CollectorRegistry()
        self._decisions = Counter(
            "steadyflow_decisions", "Decisions.", ["action", "reason"], registry=registry
        )
        self._failovers = Counter("steadyflow_failovers", "Services that took a backup.", registry=registry)
        self._mended = Counter(
            "steadyflow_mended_entries",
            "Missing, altered or stray entries that audits found.",
            registry=registry,
        )
        self._deciding, self._installing = (
            Histogram(f"steadyflow_{name}_seconds", text, buckets=_BUCKETS_S, registry=registry)
            for name, text in (("decision", "Time to decide and verify."), ("install", "Time to install."))
        )
        registry.register(self)
        core.events.listeners.append(self._count)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        ledger = self._core.books.ledger
        yield GaugeMetricFamily("steadyflow_power_watts", "What chains draw.", power_w(ledger))
        services = GaugeMetricFamily("steadyflow_services", "Admitted services.", labels=["state"])
        degraded = count_degraded(self._core)
        services.add_metric(["active"], count_services(self._core) - degraded)
        services.add_metric(["degraded"], degraded)
        up = GaugeMetricFamily("steadyflow_link_up", "Whether a link is usable.", labels=["src", "dst"])
        load = GaugeMetricFamily("steadyflow_link_mbps", "A link's load.", labels=["src", "dst", "kind"])
        for index, arc in enumerate(ledger.network.arcs):
            up.add_metric(arc, float(ledger.up[index]))
            for kind, mbps in (
                ("capacity", ledger.capacity_mbps[index]),
                ("reserved", ledger.working_mbps[index]),
                ("backup", ledger.backup_mbps[index]),
                ("measured", self._measurements.of_arc(arc)),
            ):
                if mbps is not None:
                    load.add_metric([*arc, kind], float(mbps))
        yield from (services, up, load)

    def _count(self, happening: Happening) -> None:
        if happening["type"] == "failover":
            self._failovers.inc()
        elif happening["type"] == "audit":
            self._mended.inc(happening["entries"])
        elif happening["type"] == "decision":
            self._decisions.labels(happening["action"], happening["reason"] or "ACCEPTED").inc()
            self._deciding.observe(happening["decision_ms"] / 1000)
            if happening["accepted"]:
                self._installing.observe(happening["install_ms"] / 1000)
