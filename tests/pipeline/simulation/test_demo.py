import re
import subprocess

import anndata
import numpy as np
import pytest

from helpers import WELLSPEC

pytestmark = pytest.mark.slow


def row(output, name):
    """The true, reversed and other edges with that verdict."""
    return map(int, re.search(rf"^  {name} +(\d+) +(\d+) +(\d+)$", output, re.MULTILINE).groups())


def test_the_demo_finds_true_edges_at_ordinary_counts(tmp_path):
    output = subprocess.run([*WELLSPEC, "demo"], cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    for verdict in "well-specified", "confirmed":
        true, reverse, neither = row(output, verdict)
        assert true >= max(5, 3 * (reverse + neither))
    true, reverse, neither = row(output, "contradicted")
    assert reverse + neither >= max(5, 10 * true)
    assert np.median(anndata.read_h5ad(tmp_path / "wellspec-demo/simulated.h5ad").X) < 15
    assert (tmp_path / "wellspec-demo/report.html").exists()
