"""Users that move between nodes: each is a namespace, with a veth "radio" to every host that it attaches to.

The host routes for the user. A data centre's host has the service addresses on its loopback interface.
"""

import json
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from emulation.lab import Lab
from emulation.system import batch, network_namespace, run, wait_until

_RADIO = "address 02:00:00:00:00:01 arp off"
"""Without ARP a frame is sent to the sender's own MAC, so both ends have the same."""
_ONWARD_TABLE = 10


def ip(namespace: str, *lines: str) -> None:
    with network_namespace(namespace):
        batch("ip", lines)


def _configure(namespace: str, **settings: int) -> None:
    with network_namespace(namespace):
        for name, value in settings.items():
            for folder in Path("/proc/sys/net/ipv4/conf").iterdir():
                (folder / name).write_text(str(value))


def prepare_host(lab: Lab, node: str, service_addresses: Iterable[str] = ()) -> None:
    """Rules for users come before the host's own addresses: the plan may serve them somewhere else."""
    host = lab.hosts[node]
    _configure(host.namespace, forwarding=1, rp_filter=0, accept_local=1, arp_ignore=1, arp_announce=2)
    ip(
        host.namespace,
        "rule add pref 100 lookup local",
        "rule del pref 0",
        f"route add default dev {host.interface} table {_ONWARD_TABLE}",
        *(f"address add {address}/32 dev lo" for address in service_addresses),
    )


class Roamer:
    """One user's host. It lasts until `closing` closes, or this process ends."""

    def __init__(
        self, lab: Lab, number: int, addresses: Iterable[str], nodes: Iterable[str], closing: ExitStack
    ) -> None:
        with network_namespace():
            handle = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        closing.callback(os.close, handle)
        self.namespace = f"/proc/{os.getpid()}/fd/{handle}"
        self._hosts = {node: lab.hosts[node] for node in nodes}
        self._far_end = f"user{number}"
        _configure(self.namespace, rp_filter=0)
        ip(
            self.namespace,
            *(f"address add {address}/32 dev lo" for address in addresses),
            *(
                f"link add to-{host.name} {_RADIO} type veth peer name {self._far_end} netns {host.pid}"
                for host in self._hosts.values()
            ),
        )
        for host in self._hosts.values():
            ip(host.namespace, f"link set {self._far_end} {_RADIO} up")

    def switch_on(self, node: str) -> None:
        host = self._hosts[node]
        ip(self.namespace, f"link set to-{host.name} up")
        ends = (self.namespace, f"to-{host.name}"), (host.namespace, self._far_end)
        wait_until(lambda: all(_is_up(*end) for end in ends), f"the radio link to {node}")

    def switch_off(self, node: str) -> None:
        ip(self.namespace, f"link set to-{self._hosts[node].name} down")

    def deliver(self, node: str, address: str, on: bool) -> None:
        """Whether the node's host hands packets for the user's address to the radio."""
        ip(self._hosts[node].namespace, f"route {'add' if on else 'del'} {address}/32 dev {self._far_end}")

    def pass_on(self, node: str, address: str, on: bool) -> None:
        """Whether the node's host sends that address's packets into the core, rather than answer them."""
        rule = f"pref 10 from {address} iif {self._far_end} lookup {_ONWARD_TABLE}"
        ip(self._hosts[node].namespace, f"rule {'add' if on else 'del'} {rule}")

    def send_by(self, node: str, service_address: str) -> None:
        ip(self.namespace, f"route replace {service_address}/32 dev to-{self._hosts[node].name}")


def _is_up(namespace: str, interface: str) -> bool:
    with network_namespace(namespace):
        return json.loads(run("ip", "-json", "link", "show", interface))[0]["operstate"] == "UP"
