"""Who may use the API."""

import hmac
from urllib.parse import urlsplit

from flask import request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

from controller.settings import Settings, is_loopback


def guard(settings: Settings) -> None:
    """Raise unless the request may go on.

    Without a token, only names of this machine are served, which defeats DNS rebinding. A foreign `Origin`
    is never served, so a page from elsewhere cannot drive the controller through a visitor's browser.
    """
    host = request.headers.get("Host", "")
    if is_loopback(settings.api_host) and not is_loopback(_hostname(host)):
        raise Forbidden("the Host header must name this machine, as localhost or 127.0.0.1")
    if request.headers.get("Origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
        raise Forbidden("requests from pages of another origin are refused")
    if request.endpoint in ("page", "static"):  # they hold no state, and the page asks for the token
        return
    given = request.headers.get("Authorization", "").encode()
    if settings.api_token and not hmac.compare_digest(given, f"Bearer {settings.api_token}".encode()):
        raise Unauthorized(
            "send the header `Authorization: Bearer TOKEN`", www_authenticate=WWWAuthenticate("bearer")
        )


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
