"""Every failure as one JSON shape: a `reason` for programs and a `detail` for people."""

from typing import Any

from flask import Flask, Response, jsonify
from pydantic import ValidationError
from werkzeug.exceptions import HTTPException

from controller.api.schemas import Asking, Changes, LinkEnds, LinkState, Listing, Probes
from controller.errors import NotFound, Refused, TooManyListeners, Unavailable
from optimizer.errors import InputError
from optimizer.files import explain
from optimizer.model import Refusal, Service
from optimizer.planfile import StageData

_MODELS = {
    model.__name__: model
    for model in (Asking, Changes, LinkEnds, LinkState, Listing, Probes, Service, StageData)
}


def _answer(status: int, refusal: Refusal) -> Response:
    response = jsonify(refusal.describe())
    response.status_code = status
    return response


def invalid(error: ValidationError) -> Response:
    return _answer(422, Refusal("INVALID", explain(error, _MODELS.get(error.title, Any))))


def _from_http(error: HTTPException) -> Response:
    response = _answer(
        error.code or 500, Refusal(error.name.upper().replace(" ", "_"), error.description or "")
    )
    response.headers.extend((name, value) for name, value in error.get_headers() if name != "Content-Type")
    return response


def _turn_away(error: TooManyListeners) -> Response:
    """A refused listener that kept its connection would use up those of other clients."""
    response = _answer(503, Refusal(error.reason, str(error)))
    response.headers["Connection"] = "close"
    return response


def answer_problems(api: Flask) -> None:
    api.register_error_handler(ValidationError, invalid)
    api.register_error_handler(InputError, lambda error: _answer(422, Refusal("INVALID", str(error))))
    api.register_error_handler(NotFound, lambda error: _answer(404, Refusal("NOT_FOUND", str(error))))
    api.register_error_handler(Refused, lambda error: _answer(409, error.refusal))
    api.register_error_handler(Unavailable, lambda error: _answer(503, Refusal(error.reason, str(error))))
    api.register_error_handler(TooManyListeners, _turn_away)
    api.register_error_handler(HTTPException, _from_http)
