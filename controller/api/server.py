"""The HTTP server, in the controller's event loop."""

import socket

import eventlet
import eventlet.wsgi
from flask import Flask

from optimizer.errors import SteadyflowError


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return eventlet.listen((host, port), family, backlog=256, reuse_port=False)
    except OSError as error:
        raise SteadyflowError(
            f"cannot serve the API on {host} port {port}: {error.strerror}; set api_port or --wsapi-port"
        ) from error


def serve(listener: socket.socket, api: Flask) -> None:
    """Server-sent events need `minimum_chunk_size=0`, or they would wait in a buffer."""
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    eventlet.wsgi.server(
        listener, api, log_output=False, minimum_chunk_size=0, socket_timeout=120, debug=False
    )
