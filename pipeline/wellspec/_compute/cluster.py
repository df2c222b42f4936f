"""Starts workers, or connects to the user's. Every cluster started here speaks TLS with credentials of its own.

Dask is imported inside the functions, so that a run that is wholly cached does not wait for it.
"""

from __future__ import annotations

import logging
import math
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wellspec._compute.jobs import JOBS_FOLDER, ClusterSettings, JobFleet, job_script, load_cluster, scheduler_address
from wellspec._compute.local_workers import plan_local_workers, replace_closed_nannies
from wellspec._compute.memory import MemoryNeed, gigabytes
from wellspec._compute.process_state import (
    OPEN_FILE_LIMITS,
    environment_restored,
    main_module_hidden,
    open_file_limit_raised,
    signals_interrupt,
)
from wellspec._compute.stalls import StallWatch
from wellspec._compute.worker_check import CODE_VERSION, Requirements, worker_probe
from wellspec._compute.worker_config import NANNY_PRELOAD, WORKER_CONFIG
from wellspec._config.settings import Settings
from wellspec.errors import InputError, RunError, one_line

if TYPE_CHECKING:
    from distributed import Client, LocalCluster, Security

_SCHEDULER_CONFIG: dict[str, object] = {
    # A task that kills workers comes back soon; the runner then retries its items one by one.
    "distributed.scheduler.allowed-failures": 1,
    # Tasks wait on the scheduler, where a worker that joins late can still take them.
    "distributed.scheduler.worker-saturation": 1.1,
    # A long computation that blocks the event loop is expected, and is no cause for a warning.
    "distributed.admin.tick.limit": "1h",
    # Dask closes a nanny for good if its worker is away at this time after a death, as it is after another death.
    "distributed.deploy.lost-worker-timeout": "1000d",
}
_LOOPBACK = "127.0.0.1"
#: Ctrl-C reaches the terminal's whole process group; only the driver should act on it.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
#: Spares a worker the collection of all its objects as it ends.
_EXIT_QUICKLY = "import atexit, gc\natexit.register(gc.freeze)"
#: A scheduler that is there answers well within this, and a mistyped address is reported soon.
_CONNECT_TIMEOUT_SECONDS = 10
#: The scheduler has connections from and to a worker, and from and to its nanny.
_SOCKETS_PER_WORKER = 4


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
        scheduler_address(load_cluster(settings.cluster))
        job_script(settings.cluster, Path())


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

    def __init__(
        self,
        settings: Settings,
        store: Path,
        client: Client | None,
        say: Callable[[str], None],
        worker_memory: Callable[[], float],
    ) -> None:
        super().__init__()
        self._settings = settings
        self._store = store
        self._users_client = client
        self._say = say
        self._worker_memory = worker_memory
        self._client: Client | None = None
        self._local_cluster: LocalCluster | None = None
        self._fleet: JobFleet | None = None

    @cached_property
    def requirements(self) -> Requirements:
        """What every worker must have. Estimating the memory may read the input, so a cached run never does it."""
        memory = MemoryNeed(self._worker_memory())
        if self._settings.cluster:
            return Requirements(self._store, CODE_VERSION, memory, load_cluster(self._settings.cluster).cores)
        return Requirements(self._store, CODE_VERSION, memory)

    def client(self) -> Client:
        """The Dask client, connected on first use."""
        if self._client is None:
            self.enter_context(signals_interrupt())
            self._client = self._open_client()
            self.check_connected_workers()
        return self._client

    def check_connected_workers(self) -> None:
        """Stop if a worker that is there now has other code, or cannot use the folder."""
        answer_by_worker = self.client().run(worker_probe(self._store, CODE_VERSION), on_error="return")
        for answer in answer_by_worker.values():
            if isinstance(answer, str):
                raise RunError(answer)
            # An OSError means that the worker has just died or that its disk fails, which its tasks will show.
            if answer is not None and not isinstance(answer, OSError):
                raise RunError(f"A worker cannot run wellspec's code ({one_line(answer)}); give it the same Python.")

    @property
    def most_at_once(self) -> int:
        """The most workers that have been seen at one time."""
        return self._stall_watch.most_workers

    def tasks_submitted(self) -> None:
        """Note that a wait begins."""
        self._stall_watch.restart()

    def task_finished(self) -> None:
        """Note that a worker has answered."""
        self._stall_watch.restart()
        if self._fleet is not None:
            self._fleet.task_finished()

    def tend(self, unfinished_tasks: int) -> None:
        """Called while tasks are unfinished: replaces workers and jobs, and says why if nothing moves."""
        if self._fleet is not None:
            self._fleet.tend(unfinished_tasks)
        if self._local_cluster is not None:
            replace_closed_nannies(self._local_cluster)
        self._stall_watch.look()

    @cached_property
    def _stall_watch(self) -> StallWatch:
        client = self.client()
        return StallWatch(client, self._say, self._why_no_workers, is_local=self._local_cluster is not None)

    def _why_no_workers(self) -> str:
        if self._fleet is not None:
            return self._fleet.why_no_workers()
        return "the scheduler has no workers"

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
                "check the address, --tls-ca-file, --tls-cert and --tls-key."
            ) from None
        self.callback(client.close)
        return client

    def _start_local_workers(self) -> Client:
        plan = plan_local_workers(self._settings.workers, self.requirements.memory, self._say)
        self._allow_connections(plan.worker_count)
        self.enter_context(main_module_hidden())
        scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="wellspec-", ignore_cleanup_errors=True))
        client = self._start_cluster(
            host=_LOOPBACK,
            n_workers=plan.worker_count,
            memory_limit=plan.bytes_per_worker,
            local_directory=scratch,
            preload=[_IGNORE_CTRL_C, _EXIT_QUICKLY],
            preload_nanny=[NANNY_PRELOAD],
        )
        self._local_cluster = client.cluster
        return client

    def _start_batch_jobs(self, cluster_name: str) -> Client:
        """Start a scheduler with no workers, which the compute nodes can reach. The fleet supplies them."""
        job_settings = load_cluster(cluster_name)
        self._check_job_memory(job_settings)
        self._allow_connections(job_settings.jobs * job_settings.cores)
        address = scheduler_address(job_settings)
        client = self._start_cluster(n_workers=0, host=address.listen_host, scheduler_port=address.port)
        address_for_workers = address.for_workers(client.scheduler.address)
        fleet = JobFleet(job_settings, client, address_for_workers, self._store / JOBS_FOLDER, self._say)
        self._fleet = self.enter_context(fleet)
        return client

    def _check_job_memory(self, job_settings: ClusterSettings) -> None:
        need = self.requirements.memory
        share = job_settings.bytes_per_worker
        shortage = f"A worker {need}, but a job gives each of its {job_settings.cores} only {gigabytes(share)}"
        if need.cannot_fit(share):
            enough_gigabytes = math.ceil(need.estimated_bytes * job_settings.cores / 1e9)
            remedy = f'set memory = "{enough_gigabytes}GB"'
            if fitting_cores := int(share * job_settings.cores // need.estimated_bytes):
                remedy += f" or cores = {fitting_cores}"
            raise InputError(f"{shortage}; {remedy} in the --cluster settings.")
        if need.may_not_fit(share):
            self._say(f"{shortage}, so it may run out.")

    def _allow_connections(self, worker_count: int) -> None:
        limit = self.enter_context(open_file_limit_raised())
        if limit < _SOCKETS_PER_WORKER * worker_count:
            remedy = "ask for fewer"
            if limit < max(OPEN_FILE_LIMITS):
                remedy += ", or have `ulimit -Hn` raised"
            self._say(
                f"This process may open only {limit:,} files, which may be too few for {worker_count:,} workers; "
                f"{remedy}."
            )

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
        try:
            cluster = LocalCluster(
                threads_per_worker=1,
                protocol="tls://",
                security=security,
                silence_logs=logging.CRITICAL,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": self._settings.dashboard},
                **cluster_options,
            )
        except RuntimeError as error:
            raise RunError(f"Dask could not start ({one_line(error.__cause__ or error)}).") from error
        self.enter_context(cluster)
        client = Client(cluster, security=security, set_as_default=False)
        self.callback(client.close)
        if self._settings.dashboard:
            self._say(f"Dashboard: {cluster.dashboard_link}")
        return client
