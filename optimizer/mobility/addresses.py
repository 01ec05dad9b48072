"""The IPv4 addresses that a plan's bookings use. They lie in the lab's 10.0.0.0/8, clear of its hosts."""

from ipaddress import IPv4Address


def service_address(service: int) -> IPv4Address:
    """The same at every data centre."""
    return IPv4Address("10.127.0.1") + service


def user_address(user: int, service: int, services: int) -> IPv4Address:
    """One for each of a user's services, as they may be attached in different places."""
    return IPv4Address("10.128.0.1") + user * services + service
