"""Where the scheduler listens, and the address at which the compute nodes reach it."""

import errno
import socket
from dataclasses import dataclass

import psutil

from wellspec._compute.jobs.settings import ClusterSettings
from wellspec.errors import InputError, listing

_EVERY_INTERFACE = "0.0.0.0"
#: Asks the system for any free port.
_ANY_PORT = 0


@dataclass(frozen=True)
class SchedulerAddress:
    """The scheduler's end of the network."""

    listen_host: str
    port: int
    #: What the workers are told to connect to. Without one, Dask names the address that it listens on.
    public_host: str | None

    def for_workers(self, dask_address: str) -> str:
        """The address for the job script, given the one that the running scheduler reports."""
        if self.public_host is None:
            return dask_address
        _, _, port = dask_address.rpartition(":")
        return f"tls://{self.public_host}:{port}"


def _ip_of_interface(interface: str) -> str:
    ip_by_interface: dict[str, str] = {}
    for name, addresses in psutil.net_if_addrs().items():
        for address in addresses:
            if address.family == socket.AF_INET:
                ip_by_interface.setdefault(name, address.address)
    if interface not in ip_by_interface:
        raise InputError(
            f"This machine has no network interface {interface!r} with an IPv4 address; in the --cluster settings, "
            f"set scheduler-interface to the one of {listing(ip_by_interface)} that the compute nodes can reach."
        )
    return ip_by_interface[interface]


def _listen_host(settings: ClusterSettings) -> str:
    if settings.scheduler_interface:
        return _ip_of_interface(settings.scheduler_interface)
    if settings.scheduler_host:
        return settings.scheduler_host
    if settings.interface:
        return _ip_of_interface(settings.interface)
    return _EVERY_INTERFACE


def scheduler_address(settings: ClusterSettings) -> SchedulerAddress:
    """The address that the settings ask for, once it is known that this machine can listen there."""
    host = _listen_host(settings)
    port = settings.scheduler_port or _ANY_PORT
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            remedy = "change scheduler-port or leave it out"
        else:
            remedy = "set scheduler-interface to one of this machine's interfaces"
        raise InputError(
            f"The scheduler cannot listen on {host} ({error.strerror}); in the --cluster settings, {remedy}."
        ) from None
    return SchedulerAddress(host, port, settings.scheduler_host)
