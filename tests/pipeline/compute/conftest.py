import json
from contextlib import contextmanager

import pytest

from wellspec._compute.graph import running
from wellspec._config.settings import Settings
from wellspec._storage.nodes import Records


@pytest.fixture
def cluster_file(tmp_path):
    """Writes the settings for --cluster, and returns the file's name."""

    def write(**keys):
        path = tmp_path / "cluster.toml"
        path.write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()))
        return str(path)

    return write


class TinyRun:
    """A run whose one stage, "work", stores a number for each item."""

    def __init__(self, folder, runner):
        self.store = folder.store
        self.runner = runner

    def records(self, count):
        return Records(self.store.node("work", count), count, int)

    def fill(self, compute, count, stage="work"):
        """Returns the reasons why items failed."""
        return self.runner.fill_records(stage, self.records(count), compute, range(count))

    def values(self, count):
        return dict(self.records(count))


@pytest.fixture
def tiny_run(tmp_path):
    """Opens a `TinyRun` in tmp_path/out, with these settings."""

    @contextmanager
    def open_run(client=None, memory=4e8, **settings):
        with running(tmp_path / "out", [], ["work"], Settings(**settings), client, lambda: memory) as (folder, runner):
            yield TinyRun(folder, runner)

    return open_run
