"""The controller's settings file, which STEADYFLOW_CONFIG names."""

import os
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, InstanceOf

from optimizer.errors import InputError
from optimizer.files import Document, read_document
from optimizer.model import Network
from optimizer.model.fields import Amount, Count, Mbps, Name, Record
from optimizer.model.functions import Catalogue
from optimizer.model.service import BURST_MS
from optimizer.policy import check_policy_name

Seconds = Annotated[Amount, Field(gt=0, le=3600)]


class Options(Record):
    """The keys of the file. docs/controller.md explains each."""

    version: int = 1
    network: Any = None
    chains: Catalogue = Field(default_factory=Catalogue)
    policy: str = "default"
    deadline_s: Seconds = 5.0
    default_capacity_mbps: Annotated[Mbps, Field(gt=0)] = 100.0
    api_host: Name = "127.0.0.1"
    api_port: Annotated[Count, Field(le=65535)] = 8080
    api_token: Annotated[str, Field(min_length=16)] | None = None
    store: Path = Path("steadyflow.db")
    records: Path | None = None
    instance_runner: Path | None = None
    burst_ms: Annotated[Amount, Field(le=10_000)] = BURST_MS
    express_queue: bool = False
    drain_ms: Annotated[Amount, Field(le=60_000)] = 300.0
    hold_down_s: Annotated[Amount, Field(le=3600)] = 1.0
    lost_after_s: Seconds = 3.0
    forget_after_s: Seconds = 10.0
    host_check_s: Seconds = 5.0
    host_timeout_s: Seconds = 60.0
    switch_timeout_s: Seconds = 5.0
    audit_s: Seconds = 3.0
    packet_ins_per_s: Annotated[Count, Field(ge=1, le=1_000_000)] = 500
    standby: bool = False
    lab: bool = False
    meters: bool = True
    careful_updates: bool = True


class Settings(Options):
    """The options, with the network read and the paths resolved."""

    network: InstanceOf[Network] | None = None


def read_settings(document: Document) -> Settings:
    """Raises InputError, with the place in the file."""
    document.check_version()
    options = document.parse(Options)
    found: dict[str, Any] = {"network": None}
    if options.network is not None:
        found["network"] = replace(document.network("network").network, catalogue=options.chains)
    with document.at("policy"):
        found["policy"] = check_policy_name(options.policy, document.folder)
    for name in ("store", "records", "instance_runner"):
        if path := getattr(options, name):
            found[name] = document.path(str(path))
    if document.get("store") is None and document.name:
        found["store"] = Path(document.name).with_suffix(".db")
    return Settings(**{**dict(options), **found})


def load_settings(api_host: str | None = None, api_port: int | None = None) -> Settings:
    """The file that the environment names, or the defaults, with command-line flags laid over them."""
    path = os.environ.get("STEADYFLOW_CONFIG")
    settings = read_settings(read_document(path)) if path else Settings()
    given = {"api_host": api_host, "api_port": api_port, "api_token": os.environ.get("STEADYFLOW_TOKEN")}
    settings = settings.model_copy(update={name: value for name, value in given.items() if value})
    if not is_loopback(settings.api_host) and len(settings.api_token or "") < 16:
        raise InputError(
            f"the API needs a token to listen on {settings.api_host}: "
            "set api_token or STEADYFLOW_TOKEN to 16 characters or more"
        )
    return settings


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
