"""Run folders that earlier releases wrote, one per format version. They are never regenerated.

Each is `screen(simulate(genes=5, controls=600, cells_per_knockdown=30, median_count=150, seed=1), splits=2)`.
format-1-paper is the same with the paper's method and no null check.
"""

import tarfile

import pandas as pd
import pytest

import wellspec
from helpers import ROOT, computed, tables
from wellspec._cli import main
from wellspec._storage.store import FORMAT_VERSION


def unpacked(name, folder):
    with tarfile.open(ROOT / f"tests/stored/{name}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def old(request, tmp_path):
    return unpacked(f"format-{request.param}", tmp_path)


def test_it_loads_whole(old):
    result, written = wellspec.load(old), pd.read_csv(old / "edges.csv")
    assert result.edges["verdict"].tolist() == written["verdict"].tolist()
    assert result.edges["effect"].tolist() == pytest.approx(written["effect"].tolist())
    assert (len(result.edges), len(result.targets)) == (10, 5)
    assert (result.effects, result.programs, len(result.perturbations)) == (None, None, 0)
    assert set(result.sketches) == set(zip(written["target"], written["predictor"], strict=True))
    assert all(all(sketch.values()) for sketch in result.sketches.values())


def test_its_status_shows_and_its_report_can_be_rebuilt(old, capsys):
    (old / "report.html").unlink()
    assert main(["status", str(old)]) == main(["report", str(old)]) == 0
    assert "finished" in capsys.readouterr().out.lower()
    assert "G5" in (old / "report.html").read_text()


def test_a_new_run_can_use_it(old, small_file, screen, finished):
    screen(small_file, old)
    assert tables(old) == tables(finished)


def test_the_papers_method_resumes_it_and_keeps_every_value(screen, tmp_path):
    before = pd.read_csv(unpacked("format-1-paper", tmp_path) / "edges.csv")
    adata = wellspec.simulate(genes=5, controls=600, cells_per_knockdown=30, median_count=150, seed=1)
    screen(adata, tmp_path, method="paper")
    assert not {"scan cells", "scan genes", "preprocess", "blankets", "select"} & set(computed(tmp_path))
    after = pd.read_csv(tmp_path / "edges.csv")
    pd.testing.assert_frame_equal(after.iloc[:, : before.shape[1]], before)
    assert after["knockdown_verdict"].notna().all()
