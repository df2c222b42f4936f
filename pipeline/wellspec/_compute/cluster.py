"""Starts workers, or connects to the user's. Every cluster started here speaks TLS with credentials of its own."""

import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from wellspec import __version__
from wellspec._compute.jobs import JOBS_FOLDER, WORKER_CONFIG, JobFleet, load_cluster
from wellspec._config.settings import Settings
from wellspec.errors import InputError, RunError, one_line

_SCHEDULER_CONFIG = {
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.worker-saturation": 1.1,
    "distributed.admin.tick.limit": "1h",
}


def check_worker(store: Path, version: str) -> None:
    """Raise unless this process has the driver's wellspec and can read and write the run's folder."""
    host = os.uname().nodename
    if version != __version__:
        raise RunError(f"A worker on {host} has wellspec {__version__}, not {version}; install the same version there.")
    if not ((store / "zarr.json").is_file() and os.access(store, os.R_OK | os.W_OK)):
        raise RunError(f"A worker on {host} cannot read and write {store.parent}; put --out on a shared file system.")


def _probe(store: Path, version: str) -> Callable[[], str]:
    """A check that travels by value, so that it also runs on a worker with no wellspec."""
    path = str(store)

    def probe() -> str:
        try:
            from wellspec._compute.cluster import check_worker

            check_worker(Path(path), version)
            tempfile.TemporaryFile(dir=path).close()
        except ImportError as error:
            return f"A worker cannot import wellspec {version} ({error}); install it in the workers' environment."
        except OSError as error:
            return f"A worker cannot write to {path} ({error.strerror}); put --out on a shared file system."
        except RuntimeError as error:
            return str(error)
        return ""

    return probe


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no `__main__` guard."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' thread limits in the parent's environment and leaves them there."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Treat SIGTERM and a closed terminal as Ctrl-C, so that workers and jobs are stopped."""
    on_main = threading.current_thread() is threading.main_thread()
    unhandled = [n for n in (signal.SIGTERM, signal.SIGHUP) if on_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def check_computing(settings: Settings, client: Any) -> None:
    """Refuse options that name more than one place to compute, before any work."""
    given = {"--workers": settings.workers, "--scheduler": settings.scheduler, "--cluster": settings.cluster}
    if len(chosen := [name for name, value in (given | {"client": client}).items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where to compute; give only one.")
    if settings.cluster:
        load_cluster(settings.cluster)


class Workers(ExitStack):
    """The workers of one run. Leaving the context stops whatever it started."""

    def __init__(self, settings: Settings, store: Path, client: Any, say: Callable[[str], None]) -> None:
        super().__init__()
        self._settings, self._store, self._given, self._say = settings, store, client, say
        self._client: Any = None
        self._fleet: JobFleet | None = None
        self._tended = self._staffed = time.monotonic()

    def client(self) -> Any:
        """The Dask client, connected on first use."""
        if self._client is None:
            self.enter_context(_signals_interrupt())
            self._client = self._given or (self._connect() if self._settings.scheduler else self._start())
            for problem in self._client.run(_probe(self._store, __version__)).values():
                if problem:
                    raise RunError(problem)
        return self._client

    def tend(self, tasks: int) -> None:
        """Called while `tasks` are unfinished: keeps batch jobs supplied, and says so when no worker is there."""
        if self._fleet is not None:
            self._fleet.tend(tasks)
        elif (now := time.monotonic()) - self._tended > 10:
            self._tended = now
            if self._client.nthreads():
                self._staffed = now
            elif now - self._staffed > 15:
                self._staffed = now + 300
                self._say("Waiting: the scheduler has no workers.")

    def _connect(self) -> Any:
        from distributed import Client, Security

        settings, address = self._settings, str(self._settings.scheduler)
        options: dict[str, Any] = {"scheduler_file" if Path(address).is_file() else "address": address}
        if "address" in options and ":" not in address:
            raise InputError(
                f"--scheduler {address!r} is neither a scheduler file nor an address like tls://host:8786."
            )
        if settings.tls_ca_file or settings.tls_cert:
            options["security"] = Security(
                tls_ca_file=settings.tls_ca_file, tls_client_cert=settings.tls_cert, tls_client_key=settings.tls_key,
                require_encryption=True,
            )  # fmt: skip
        try:
            client = Client(**options, timeout=10, set_as_default=False)
        except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
            raise InputError(
                f"Cannot connect to the scheduler {address} ({one_line(error)}); "
                "check the address and the --tls options."
            ) from None
        self.callback(client.close)
        return client

    def _start(self) -> Any:
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster, Security
        from distributed.system import MEMORY_LIMIT

        settings, security = self._settings, Security.temporary()
        config = _SCHEDULER_CONFIG | WORKER_CONFIG
        if not settings.dashboard:
            config["distributed.scheduler.http.routes"] = []
        self.enter_context(_environment_restored())
        self.enter_context(dask.config.set(config))
        options: dict[str, Any] = {"host": "127.0.0.1"}
        if batch := load_cluster(settings.cluster) if settings.cluster else None:
            options = {"n_workers": 0, "interface": batch.interface, "host": None if batch.interface else "0.0.0.0"}
        else:
            self.enter_context(_main_module_hidden())
            count = settings.workers or CPU_COUNT
            scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="wellspec-", ignore_cleanup_errors=True))
            options |= {"n_workers": count, "memory_limit": MEMORY_LIMIT // count, "local_directory": scratch}
            # Ctrl-C reaches the terminal's whole process group; only the driver should act on it.
            options["preload"] = ["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"]
        cluster = self.enter_context(
            LocalCluster(
                threads_per_worker=1, protocol="tls://", security=security, silence_logs=logging.CRITICAL,
                dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": settings.dashboard}, **options,
            )
        )  # fmt: skip
        client = Client(cluster, security=security, set_as_default=False)
        self.callback(client.close)
        if settings.dashboard:
            self._say(f"Dashboard: {cluster.dashboard_link}")
        if batch:
            self._fleet = self.enter_context(JobFleet(batch, client, security, self._store / JOBS_FOLDER, self._say))
        return client
