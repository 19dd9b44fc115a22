"""Addresses to listen on, written as HOST:PORT."""

import ipaddress

from graphslam.model.errors import InputError


def split(address: str, option: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16):
        raise InputError(f"{option} is {address!r}; write it as HOST:PORT, such as 127.0.0.1:7526")
    return host, int(port)


def with_host(address: str) -> str:
    """A port alone means loopback."""
    return f"127.0.0.1:{address}" if address.isdecimal() else address


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def in_use(address: str, option: str) -> InputError:
    return InputError(
        f"cannot listen on {address}: the port is in use, or the host is not this machine; "
        f"choose another {option}"
    )
