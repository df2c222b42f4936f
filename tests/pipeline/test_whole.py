"""One small screen from file to report, for the quick loop."""

import wellspec
from wellspec._simulation.simulator import true_relation


def test_a_small_screen_writes_its_files_and_finds_its_network(small, finished):
    result = wellspec.load(finished)
    assert all((finished / name).stat().st_size for name in result.summary["files"])
    assert (true_relation(result.edges, small) == "true").sum() >= small.varp["true_edges"].nnz / 2
    assert result.perturbations["worked"].mean() >= 0.75
    assert result.summary["null_check"]["passed"]
