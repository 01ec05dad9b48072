"""A client of the controller's REST API."""

import json
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import quote

from emulation.system import LabError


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

    def __init__(self, port: int) -> None:
        self.port = port
        self.url = f"http://127.0.0.1:{port}"

    def request(self, method: str, path: str, body: Any = None, timeout_s: float = 120) -> Reply:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=timeout_s)
        try:
            text = None if body is None else json.dumps(body)
            connection.request(method, path, text, {"Content-Type": "application/json"} if text else {})
            response = connection.getresponse()
            content = response.read().decode()
        except (OSError, HTTPException) as error:
            raise LabError(f"the controller did not answer {method} {path}: {error}") from None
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
