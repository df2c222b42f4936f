"""Dask's configuration for the workers that wellspec starts, on this machine or in batch jobs."""

#: A worker has one core, so the numerical libraries inside it must not start threads of their own.
THREAD_LIMITS = {
    "OMP_NUM_THREADS": 1,
    "MKL_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
    "NUMBA_NUM_THREADS": 1,
    "VECLIB_MAXIMUM_THREADS": 1,  # Apple's Accelerate, which NumPy uses on a Mac
}

# Dask's default makes glibc hand back every freed array at once, and faulting them in again takes a third of a run.
_KEEP_FREED_MEMORY = {
    "MALLOC_TRIM_THRESHOLD_": 2**27,
    "MALLOC_MMAP_THRESHOLD_": 2**25,
}

#: The module that each worker's nanny, the process that restarts it, loads first.
NANNY_PRELOAD = "wellspec._compute.deaths"

WORKER_CONFIG: dict[str, object] = {
    "distributed.nanny.pre-spawn-environ": THREAD_LIMITS | _KEEP_FREED_MEMORY,
    # Workers hold no Dask data to spill, so pausing one would only hang the run. At its limit it is restarted.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # At their default pace, Dask's own health checks take processor time from the workers and show nothing more.
    "distributed.admin.tick.interval": "250ms",
    "distributed.admin.system-monitor.interval": "3s",
}
