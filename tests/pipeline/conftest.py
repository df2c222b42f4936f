import logging

import dask
import pytest
from distributed import Client, LocalCluster, Security

import wellspec
from helpers import made_once
from wellspec._cli import main
from wellspec._compute.worker_config import WORKER_CONFIG


@pytest.fixture(scope="session")
def client():
    security = Security.temporary()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    # It is idle for most of the tests, and should then leave the processor to them.
    with dask.config.set(WORKER_CONFIG | {"distributed.worker.memory.monitor-interval": "3s"}):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, protocol="tls://", security=security, **options)
    with cluster, Client(cluster, security=security, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def small_file(tmp_path_factory):
    cells = wellspec.simulate(genes=8, controls=600, cells_per_knockdown=30, median_count=150, seed=1)
    return made_once(tmp_path_factory, "input", lambda folder: cells.write_h5ad(folder / "small.h5ad")) / "small.h5ad"


@pytest.fixture
def small(small_file):
    import anndata

    return anndata.read_h5ad(small_file)


@pytest.fixture(scope="session")
def screen(client):
    def run(data, out=None, **options):
        return wellspec.screen(data, out=out, client=client, **{"splits": 2, "null_check": False} | options)

    return run


@pytest.fixture(scope="session")
def finished(small_file, screen, tmp_path_factory):
    """The folder of an undisturbed run of the small file with `--splits 2`."""
    return made_once(tmp_path_factory, "finished", lambda out: screen(small_file, out, null_check=True))


@pytest.fixture
def refusal(capsys):
    """Runs the command, which must exit 2 with one line, and returns that line."""

    def run(*arguments):
        capsys.readouterr()
        assert main(list(map(str, arguments))) == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run
