"""The routes."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from flask import Flask, Request, Response
from flask_openapi3 import Info, OpenAPI
from werkzeug.routing import PathConverter

from controller.api import schemas
from controller.api.dashboard import WEB, SetPort, dashboard_routes
from controller.api.guard import guard
from controller.api.problems import answer_problems, invalid
from controller.api.schemas import Asking, Changes, PlanPath, Problem, ServicePath
from controller.api.two_way import joined_consequences
from controller.api.views import Views
from controller.clock import in_slices
from controller.core import Core
from controller.errors import Unavailable
from controller.events import Subscription
from controller.measurements import Measurements
from controller.requests import Requests
from controller.settings import Settings
from optimizer.errors import InputError
from optimizer.files import Document, limits
from optimizer.model import Service
from optimizer.planfile import StageData

Json = dict[str, Any]
_FAILS: dict[Any, Any] = {409: Problem, 503: Problem}


class _StrictRequest(Request):
    """Reads a body as JSON whatever its content type, and with the same checks as files get."""

    def get_json(self, *_: Any, **__: Any) -> Any:
        data = Document.from_json(self.get_data()).data
        if not isinstance(data, dict):
            raise InputError("request: expected a JSON object")
        return data


class _AnyText(PathConverter):
    """An id may hold slashes, also at its start."""

    regex = ".+"
    part_isolating = False


def create_api(
    core: Core, measurements: Measurements, health: Callable[[], Json], set_port: SetPort
) -> OpenAPI:
    api = OpenAPI(
        __name__,
        info=Info(title="Steadyflow", version="1"),
        doc_ui=False,
        validation_error_model=Problem,
        validation_error_callback=invalid,
        static_folder=str(WEB),
        static_url_path="/web",
    )
    api.request_class = _StrictRequest
    api.config["MAX_CONTENT_LENGTH"] = limits.BODY_BYTES
    api.url_map.merge_slashes = False
    api.url_map.converters["path"] = _AnyText
    api.before_request(lambda: guard(core.settings))
    answer_problems(api)
    requests = Requests(core)
    views = Views(core, measurements, requests.routers)
    _service_routes(api, core, requests, views)
    _state_routes(api, core, requests, views, health)
    dashboard_routes(api, core, measurements, set_port)
    return api


def create_idle_api(settings: Settings, health: Callable[[], Json]) -> Flask:
    """The API of a controller that does not rule the switches: its health, and a refusal for all else."""
    api = Flask(__name__, static_folder=None)
    api.before_request(lambda: guard(settings))
    answer_problems(api)
    api.add_url_rule("/v1/health", "health", health)

    def refuse(_: Exception) -> Response:
        return api.make_response(api.handle_user_exception(Unavailable("; ".join(health()["problems"]))))

    api.register_error_handler(404, refuse)
    return api


def _service_routes(api: OpenAPI, core: Core, requests: Requests, views: Views) -> None:
    @api.post("/v1/services", responses={200: schemas.Admitted, 201: schemas.Admitted, **_FAILS})
    def add_service(body: Service, query: Asking) -> tuple[Json, int]:
        """Admit a service

        201 once the switches have confirmed. 200 for a dry run, and for a request that is booked already.
        """
        result = core.loop.wait(requests.add(body, query.dry_run))
        return views.result(result), 201 if result.steps and not query.dry_run else 200

    @api.get("/v1/services", responses={200: schemas.ServiceList})
    def list_services(query: schemas.Listing) -> Response:
        """List the services"""
        bookings = list(core.executor.confirmed.values())
        return _listing(views.whole(b, query.brief) for b in bookings if not b.request.is_way_back)

    @api.get("/v1/services/<path:id>", responses={200: schemas.ServiceView, 404: Problem})
    def get_service(path: ServicePath) -> Json:
        """Show a service"""
        return views.whole(requests.find(path.id))

    @api.patch("/v1/services/<path:id>", responses={200: schemas.Admitted, 404: Problem, **_FAILS})
    def change_service(path: ServicePath, body: Changes, query: Asking) -> Json:
        """Change a service's rate, guarantee or delay bound, without loss"""
        changes = body.model_dump(exclude_none=True) | body.model_dump(
            include={"max_delay_ms"}, exclude_unset=True
        )
        if not changes:
            raise InputError("request: give mbps, guarantee, protect or max_delay_ms")
        return views.result(core.loop.wait(requests.change(path.id, changes, query.dry_run)))

    @api.delete("/v1/services/<path:id>", responses={200: schemas.Effort, 404: Problem, 503: Problem})
    def remove_service(path: ServicePath) -> Json:
        """Release a service"""
        return views.result(core.loop.wait(requests.remove(path.id)))

    @api.put("/v1/plans/<path:name>", responses={200: schemas.Effort, **_FAILS})
    def stage_plan(path: PlanPath, body: StageData, query: Asking) -> Json:
        """Take a plan to a stage, or refuse the stage whole

        The body is one item of a saved plan's `timeline`.
        """
        return views.result(core.loop.wait(requests.stage(path.name, body.stage(), query.dry_run)))

    @api.delete("/v1/plans/<path:name>", responses={200: schemas.Effort, 404: Problem, 503: Problem})
    def release_plan(path: PlanPath) -> Json:
        """Release a plan's services, and wake its links"""
        return views.result(core.loop.wait(requests.release_plan(path.name)))

    @api.post("/v1/consolidate", responses={200: schemas.Effort, **_FAILS})
    def consolidate(query: Asking) -> Json:
        """Move chains so that servers and links can sleep"""
        return views.result(core.loop.wait(requests.consolidate(query.dry_run)))


def _state_routes(
    api: OpenAPI, core: Core, requests: Requests, views: Views, health: Callable[[], Json]
) -> None:
    @api.get("/v1/network", responses={200: schemas.NetworkView})
    def get_network() -> Json:
        """Show the topology and its load"""
        return views.network()

    @api.get("/v1/what-if", responses={200: schemas.WhatIf, **_FAILS})
    def what_if(query: schemas.LinkEnds) -> Response:
        """Ask what a link's failure would do"""
        outcomes = core.loop.wait(requests.what_if(query.a, query.b))
        return _listing(joined_consequences((booking for _, booking in outcomes), views.what_if(outcomes)))

    @api.get("/v1/health", responses={200: schemas.Health})
    def get_health() -> Json:
        """Show whether the controller is ready"""
        return health()

    @api.get(
        "/v1/events",
        responses={200: {"description": "Events", "content": {"text/event-stream": {}}}, 503: Problem},
    )
    def get_events() -> Response:
        """Follow what happens, as server-sent events"""
        subscription = core.events.subscribe()
        response = Response(
            _stream(subscription), mimetype="text/event-stream", headers={"Cache-Control": "no-store"}
        )
        response.call_on_close(subscription.close)
        return response

    @api.get("/openapi.json", doc_ui=False)
    def get_schema() -> Json:
        return api.api_doc


def _listing(services: Iterable[Json]) -> Response:
    """A list of any length, encoded bit by bit so that the event loop goes on."""
    items = ",".join(
        json.dumps(service, sort_keys=True, separators=(",", ":")) for service in in_slices(services)
    )
    return Response(f'{{"services":[{items}]}}\n', mimetype="application/json")


def _stream(subscription: Subscription) -> Iterator[str]:
    """Comments in quiet times show that the connection lives, and find out when the reader has gone."""
    yield "retry: 1000\n\n"
    while True:
        yield "".join(f"data: {text}\n\n" for text in subscription.take(timeout_s=5)) or ": still here\n\n"
