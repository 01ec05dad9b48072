"""A client of the controller's REST API."""

import json
import re
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import quote, urlsplit

from emulation.system import LabError
from optimizer.errors import InputError


@dataclass(frozen=True)
class Reply:
    """`body` is the JSON document, or else the text."""

    status: int
    body: Any

    def expect(self, *statuses: int) -> Any:
        """The body, or a LabError for any other status."""
        if self.status not in statuses:
            raise LabError(f"the controller answered {self.status}: {self.body}")
        return self.body


class Api:
    """Every call raises LabError where the controller does not answer. Safe to use from several threads."""

    def __init__(self, url: str, token: str | None = None) -> None:
        """Raises InputError unless `url` is like http://127.0.0.1:8080."""
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            self._address = parts.hostname or "", parts.port
        except ValueError as error:
            raise InputError(f"{url!r} is not a URL: {error}") from None
        if parts.scheme not in ("http", "https") or not re.fullmatch(r"[\w.:%-]+", parts.hostname or ""):
            raise InputError(f"{url!r} is not a URL such as http://127.0.0.1:8080")
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("a token holds printable ASCII characters only")
        self._connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._prefix = parts.path.rstrip("/")
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        self.url = f"{parts.scheme}://{parts.netloc}{self._prefix}"

    def request(self, method: str, path: str, body: Any = None, timeout_s: float = 120) -> Reply:
        connection = self._connect(*self._address, timeout=timeout_s)
        try:
            text = None if body is None else json.dumps(body)
            connection.request(method, self._prefix + path, text, self._headers)
            response = connection.getresponse()
            content = response.read().decode(errors="replace")
        except (OSError, HTTPException) as error:
            raise LabError(f"the controller at {self.url} did not answer {method} {path}: {error}") from None
        finally:
            connection.close()
        is_json = content and "json" in response.getheader("Content-Type", "")
        return Reply(response.status, json.loads(content) if is_json else content)

    def get(self, path: str) -> Any:
        return self.request("GET", path).expect(200)

    def health(self) -> dict[str, Any]:
        """Empty while the controller does not answer."""
        try:
            body = self.request("GET", "/v1/health", timeout_s=5).body
        except LabError:
            return {}
        return body if isinstance(body, dict) else {}

    def add(self, **service: Any) -> Reply:
        return self.request("POST", "/v1/services", service)

    def admit(self, **service: Any) -> dict[str, Any]:
        """Add a service that must be accepted, and return it as granted."""
        return self.add(**service).expect(201)

    def service(self, service_id: str) -> dict[str, Any]:
        return self.get(_path(service_id))

    def services(self) -> list[dict[str, Any]]:
        return self.get("/v1/services")["services"]

    def resize(self, service_id: str, mbps: float) -> Reply:
        return self.request("PATCH", _path(service_id), {"mbps": mbps})

    def remove(self, service_id: str) -> Reply:
        return self.request("DELETE", _path(service_id))


def _path(service_id: str) -> str:
    return f"/v1/services/{quote(service_id, safe='')}"
