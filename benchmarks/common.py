"""What the benchmarks of error rates share: a seed, a cluster, the public data and a way to print."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import pandas as pd
from distributed import Client, LocalCluster, Security

from wellspec._compute.worker_config import WORKER_CONFIG

#: The methods were developed on seeds below 100.
SEED = int(os.environ.get("WELLSPEC_CALIBRATION_SEED", 2024))
DATA = Path(__file__).parents[2] / "shared/data"
_BEGAN = time.monotonic()


def show(title, rows):
    table = pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format)
    print(f"\n{title} (after {time.monotonic() - _BEGAN:.0f} s)\n{table}", flush=True)


def share(happened):
    """As in '96.0% of 50'."""
    return f"{pd.Series(happened, dtype=float).mean():.1%} of {len(happened):,}"


def each(client, function, items):
    return client.gather(client.map(function, list(items), pure=False))


@contextmanager
def local_client() -> Iterator[Client]:
    security = Security.temporary()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://", "security": security}
    with (
        dask.config.set(WORKER_CONFIG),
        LocalCluster(threads_per_worker=1, **options) as cluster,
        Client(cluster, security=security) as client,
    ):
        yield client
