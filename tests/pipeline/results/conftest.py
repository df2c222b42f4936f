import pytest

import wellspec
from helpers import made_once


@pytest.fixture(scope="session")
def realistic_cells():
    """With programs, and with edges that knockdowns confirm and contradict."""
    return wellspec.simulate(
        realistic=True, genes=60, controls=1500, knockdowns=30, cells_per_knockdown=80, count_range=(30, 200), batches=2
    )


@pytest.fixture(scope="session")
def realistic_folder(realistic_cells, screen, tmp_path_factory):
    return made_once(tmp_path_factory, "realistic", lambda out: screen(realistic_cells, out, programs=4))


@pytest.fixture(scope="session")
def realistic(realistic_folder):
    return wellspec.load(realistic_folder)
