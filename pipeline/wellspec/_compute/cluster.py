"""Starts workers, or connects to the user's. Every cluster started here speaks TLS with credentials of its own.

Dask is imported inside the functions, so that a run that is wholly cached does not wait for it.
"""

from __future__ import annotations

import logging
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wellspec import __version__
from wellspec._compute.jobs import JOBS_FOLDER, JobFleet, load_cluster
from wellspec._compute.process_state import environment_restored, main_module_hidden, signals_interrupt
from wellspec._compute.worker_check import worker_probe
from wellspec._compute.worker_config import WORKER_CONFIG
from wellspec._config.settings import Settings
from wellspec.errors import InputError, RunError, one_line

if TYPE_CHECKING:
    from distributed import Client, Security

_SCHEDULER_CONFIG: dict[str, object] = {
    # A task that kills workers comes back soon; the runner then retries its items one by one.
    "distributed.scheduler.allowed-failures": 1,
    # Tasks wait on the scheduler, where a worker that joins late can still take them.
    "distributed.scheduler.worker-saturation": 1.1,
    # A long computation that blocks the event loop is expected, and is no cause for a warning.
    "distributed.admin.tick.limit": "1h",
}
_LOOPBACK = "127.0.0.1"
_EVERY_INTERFACE = "0.0.0.0"
#: Ctrl-C reaches the terminal's whole process group; only the driver should act on it.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
#: A scheduler that is there answers well within this, and a mistyped address is reported soon.
_CONNECT_TIMEOUT_SECONDS = 10
#: Counting the workers is a call to the scheduler, so it is not done for every task.
_COUNT_WORKERS_EVERY_SECONDS = 10
#: Longer than one interval between counts, so that a worker's restart goes unremarked.
_NO_WORKERS_GRACE_SECONDS = 15
#: Keeps the log of a long wait short.
_NO_WORKERS_REPEAT_SECONDS = 300


def check_computing(settings: Settings, client: Client | None) -> None:
    """Refuse options that name more than one place to compute, before any work."""
    places = {
        "--workers": settings.workers,
        "--scheduler": settings.scheduler,
        "--cluster": settings.cluster,
        "client": client,
    }
    chosen = [option for option, value in places.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where to compute; give only one.")
    if settings.cluster:
        load_cluster(settings.cluster)


def _users_security(settings: Settings) -> Security | None:
    """The credentials for the user's own scheduler, if any were given."""
    from distributed import Security

    if not settings.tls_ca_file and not settings.tls_cert:
        return None
    return Security(
        tls_ca_file=settings.tls_ca_file,
        tls_client_cert=settings.tls_cert,
        tls_client_key=settings.tls_key,
        require_encryption=True,
    )


class Workers(ExitStack):
    """The workers of one run. Leaving the context stops whatever it started."""

    def __init__(self, settings: Settings, store: Path, client: Client | None, say: Callable[[str], None]) -> None:
        super().__init__()
        self._settings = settings
        self._store = store
        self._users_client = client
        self._say = say
        self._client: Client | None = None
        self._fleet: JobFleet | None = None
        self._counted_at = time.monotonic()
        self._quiet_until = time.monotonic() + _NO_WORKERS_GRACE_SECONDS

    def client(self) -> Client:
        """The Dask client, connected on first use."""
        if self._client is None:
            self.enter_context(signals_interrupt())
            self._client = self._open_client()
            problem_by_worker = self._client.run(worker_probe(self._store, __version__))
            for problem in problem_by_worker.values():
                if problem:
                    raise RunError(problem)
        return self._client

    def tend(self, unfinished_tasks: int) -> None:
        """Called while tasks are unfinished: keeps batch jobs supplied, and says so when no worker is there."""
        if self._fleet is not None:
            self._fleet.tend(unfinished_tasks)
        else:
            self._report_absent_workers()

    def _report_absent_workers(self) -> None:
        now = time.monotonic()
        if now - self._counted_at <= _COUNT_WORKERS_EVERY_SECONDS:
            return
        self._counted_at = now
        threads_by_worker = self.client().nthreads()
        if threads_by_worker:
            self._quiet_until = now + _NO_WORKERS_GRACE_SECONDS
        elif now > self._quiet_until:
            self._quiet_until = now + _NO_WORKERS_REPEAT_SECONDS + _NO_WORKERS_GRACE_SECONDS
            self._say("Waiting: the scheduler has no workers.")

    def _open_client(self) -> Client:
        if self._users_client is not None:
            return self._users_client
        if self._settings.scheduler:
            return self._connect(self._settings.scheduler)
        if self._settings.cluster:
            return self._start_batch_jobs(self._settings.cluster)
        return self._start_local_workers()

    def _connect(self, scheduler: str) -> Client:
        """Connect to the user's scheduler, named by its address or its file."""
        from distributed import Client

        if Path(scheduler).is_file():
            location = {"scheduler_file": scheduler}
        elif ":" in scheduler:
            location = {"address": scheduler}
        else:
            raise InputError(
                f"--scheduler {scheduler!r} is neither a scheduler file nor an address like tls://host:8786."
            )
        security = _users_security(self._settings)
        try:
            client = Client(**location, security=security, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
            raise InputError(
                f"Cannot connect to the scheduler {scheduler} ({one_line(error)}); "
                "check the address and the --tls options."
            ) from None
        self.callback(client.close)
        return client

    def _start_local_workers(self) -> Client:
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        worker_count = self._settings.workers or CPU_COUNT
        self.enter_context(main_module_hidden())
        scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="wellspec-", ignore_cleanup_errors=True))
        return self._start_cluster(
            host=_LOOPBACK,
            n_workers=worker_count,
            memory_limit=MEMORY_LIMIT // worker_count,
            local_directory=scratch,
            preload=[_IGNORE_CTRL_C],
        )

    def _start_batch_jobs(self, cluster_name: str) -> Client:
        """Start a scheduler with no workers, which the compute nodes can reach. The fleet supplies them."""
        job_settings = load_cluster(cluster_name)
        if job_settings.interface:
            client = self._start_cluster(n_workers=0, interface=job_settings.interface)
        else:
            client = self._start_cluster(n_workers=0, host=_EVERY_INTERFACE)
        fleet = JobFleet(job_settings, client, client.security, self._store / JOBS_FOLDER, self._say)
        self._fleet = self.enter_context(fleet)
        return client

    def _start_cluster(self, **cluster_options: Any) -> Client:
        """Start a scheduler in this process. The options are those of Dask's `LocalCluster`."""
        import dask
        from distributed import Client, LocalCluster, Security

        config = _SCHEDULER_CONFIG | WORKER_CONFIG
        if not self._settings.dashboard:
            config["distributed.scheduler.http.routes"] = []
        self.enter_context(environment_restored())
        self.enter_context(dask.config.set(config))

        security = Security.temporary()
        cluster = LocalCluster(
            threads_per_worker=1,
            protocol="tls://",
            security=security,
            silence_logs=logging.CRITICAL,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": self._settings.dashboard},
            **cluster_options,
        )
        self.enter_context(cluster)
        client = Client(cluster, security=security, set_as_default=False)
        self.callback(client.close)
        if self._settings.dashboard:
            self._say(f"Dashboard: {cluster.dashboard_link}")
        return client
