"""The HTTP server, in the controller's event loop."""

import json
import resource
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import eventlet
import eventlet.wsgi

from optimizer.errors import SteadyflowError
from optimizer.model import Refusal

MAX_CONNECTIONS = 500
"""Listeners to events count too, but can take only a fifth of these."""
MAX_REFUSING = 200
IDLE_S = 120
_OPEN_FILES = 8192


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = eventlet.listen((host, port), family, backlog=1024, reuse_port=False)
    except OSError as error:
        raise SteadyflowError(
            f"cannot serve the API on {host} port {port}: {error.strerror}; set api_port or --wsapi-port"
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def allow_open_files() -> None:
    """The usual limit of 1,024 would let clients and a large network's switches crowd each other out."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(_OPEN_FILES, hard)), hard))


def serve(listener: socket.socket, application: Callable[..., Any]) -> None:
    """Server-sent events need `minimum_chunk_size=0`, or they would wait in a buffer."""
    served = eventlet.GreenPool(MAX_CONNECTIONS + 1)
    eventlet.wsgi.server(
        _Doorman(listener, served),
        application,
        custom_pool=served,
        log_output=False,
        minimum_chunk_size=0,
        socket_timeout=IDLE_S,
        debug=False,
    )


class _Doorman:
    """A listening socket that answers connections beyond the limit itself, so that none is left waiting."""

    def __init__(self, listener: socket.socket, served: eventlet.GreenPool) -> None:
        self._listener, self._served = listener, served
        self._refusing = eventlet.GreenPool(MAX_REFUSING)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._listener, name)

    def accept(self) -> tuple[socket.socket, Any]:
        while True:
            eventlet.sleep(0)  # a stream of connections must not keep the event loop
            client, address = self._listener.accept()
            if self._served.running() < MAX_CONNECTIONS:
                return client, address
            if self._refusing.free():
                self._refusing.spawn_n(_refuse, client, 1.0)
            else:
                _refuse(client, 0.0)


def _refuse(client: socket.socket, linger_s: float) -> None:
    """Closing with the request unread would reset the connection, and the client might miss the answer."""
    refusal = Refusal("TOO_MANY_CONNECTIONS", f"{MAX_CONNECTIONS} connections are open already; close some")
    body = json.dumps(refusal.describe())
    head = "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nConnection: close\r\n"
    with client, suppress(OSError), eventlet.Timeout(linger_s or None, False):
        client.settimeout(linger_s)
        client.sendall(f"{head}Retry-After: 1\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        client.shutdown(socket.SHUT_WR)
        while client.recv(65_536) and linger_s:
            eventlet.sleep(0)
