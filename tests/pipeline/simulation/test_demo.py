import re
import subprocess

from helpers import WELLSPEC


def test_the_demo_finds_true_edges_and_no_reversed_ones(tmp_path):
    output = subprocess.run([*WELLSPEC, "demo"], cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    true, reverse, indirect = map(
        int, re.search(r"^well-specified +(\d+) +(\d+) +(\d+)$", output, re.MULTILINE).groups()
    )
    assert true >= max(10, 3 * (reverse + indirect))
    assert (tmp_path / "wellspec-demo/report.html").exists()
