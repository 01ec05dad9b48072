"""The dashboard's files, the metrics, and the routes that only a lab may use."""

from collections.abc import Callable
from pathlib import Path

from flask import Response
from flask_openapi3 import OpenAPI
from prometheus_client import CONTENT_TYPE_LATEST
from werkzeug.exceptions import Forbidden

from controller.api.schemas import LinkState, Probes, Problem
from controller.core import Core
from controller.errors import Unavailable
from controller.measurements import Measurements
from controller.metrics import Metrics
from controller.wiring import End
from optimizer.model import link_key

WEB = Path(__file__).parent.parent / "web"
SetPort = Callable[[End, bool], None]


def dashboard_routes(api: OpenAPI, core: Core, measurements: Measurements, set_port: SetPort) -> None:
    metrics = Metrics(core, measurements)

    @api.route("/")
    def page() -> Response:
        return api.send_static_file("index.html")

    @api.after_request
    def confine(response: Response) -> Response:
        """The browser itself then refuses anything from another host, and any script within a name."""
        response.headers["Content-Security-Policy"] = "default-src 'self'; frame-ancestors 'none'"
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    @api.route("/metrics")
    def get_metrics() -> Response:
        return Response(metrics.text(), content_type=CONTENT_TYPE_LATEST)

    def only_in_a_lab() -> None:
        if not core.settings.lab:
            raise Forbidden("this needs `lab: true` in the settings")

    @api.put("/v1/lab/link", responses={204: None, 403: Problem, 503: Problem})
    def set_link(body: LinkState) -> tuple[str, int]:
        """Cut or restore a link, by taking its ports down or up"""
        only_in_a_lab()
        core.wiring.network.link(body.a, body.b)
        runs = [run for run in core.topology.cabling.runs.values() if run.nodes == link_key(body.a, body.b)]
        if not runs:
            raise Unavailable(f"no cable has been found between {body.a} and {body.b}")
        for end in (end for run in runs for end in (run.near, run.far)):
            set_port(end, body.up)
        return "", 204

    @api.put("/v1/lab/probes", responses={204: None, 403: Problem})
    def report_probes(body: Probes) -> tuple[str, int]:
        """Report what the lab's own traffic has sent and lost, by service"""
        only_in_a_lab()
        measurements.probes = {name: probe.model_dump() for name, probe in body.probes.items()}
        return "", 204
