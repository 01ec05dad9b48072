"""The REST API."""

from controller.api.routes import create_api, create_idle_api

__all__ = ["create_api", "create_idle_api"]
