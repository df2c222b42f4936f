"""Run folders that earlier releases wrote. They are never regenerated.

Each is `screen(simulate(genes=5, controls=600, cells_per_knockdown=30, median_count=150, seed=1), splits=2)`.
The two of format-1 are from commit 35ef980, and format-1-paper has the paper's method and no null check. Those of
d9420a5 have the paper's method, and the calibrated one with one program.
"""

import tarfile

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import wellspec
from helpers import ROOT, computed, tables
from wellspec._cli import main


def unpacked(name, folder):
    with tarfile.open(ROOT / f"tests/stored/{name}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture(params=["format-1", "d9420a5-calibrated", "d9420a5-paper"])
def old(request, tmp_path):
    return unpacked(request.param, tmp_path)


def test_the_first_release_loads_whole(tmp_path):
    old = unpacked("format-1", tmp_path)
    result, written = wellspec.load(old), pd.read_csv(old / "edges.csv")
    assert result.edges["verdict"].tolist() == written["verdict"].tolist()
    assert result.edges["effect"].tolist() == pytest.approx(written["effect"].tolist())
    assert (len(result.edges), len(result.targets)) == (10, 5)
    assert (result.effects, result.programs, len(result.perturbations)) == (None, None, 0)
    assert set(result.sketches) == set(zip(written["target"], written["predictor"], strict=True))
    assert all(all(sketch.values()) for sketch in result.sketches.values())


@pytest.mark.parametrize("method", ["calibrated", "paper"])
def test_the_second_release_loads_whole(tmp_path, method):
    result = wellspec.load(unpacked(f"d9420a5-{method}", tmp_path))
    for name in "edges", "targets", "blankets", "perturbations":
        written = pd.read_csv(tmp_path / f"{name}.csv").dropna(axis=1, how="all")
        loaded = getattr(result, name)[written.columns].replace("", np.nan)
        pd.testing.assert_frame_equal(loaded, written, check_dtype=False)
    assert set(result.sketches) == set(zip(result.edges["target"], result.edges["predictor"], strict=True))
    assert result.effects.shape == (5, 5)
    assert (result.programs is not None) == (method == "calibrated")
    assert wellspec.evaluate(result, result.edges)["all"]["tested"] == len(result.edges)


@pytest.mark.parametrize(("name", "has_likelihood"), [("format-1", False), ("d9420a5-calibrated", True)])
def test_a_rebuilt_report_describes_the_method_of_its_own_release(tmp_path, name, has_likelihood):
    assert main(["report", str(unpacked(name, tmp_path))]) == 0
    assert ("Vuong" in (tmp_path / "report.html").read_text()) == has_likelihood


def test_its_status_shows_and_its_report_can_be_rebuilt(old, capsys):
    (old / "report.html").unlink()
    assert main(["status", str(old)]) == main(["report", str(old)]) == 0
    assert "finished" in capsys.readouterr().out.lower()
    assert "G5" in (old / "report.html").read_text()


def test_a_new_run_can_use_it(old, small_file, screen, finished):
    result = screen(small_file, old)
    assert tables(old) == tables(finished)
    assert wellspec.evaluate(result, result.edges)["all"]["tested"] == len(result.edges)
    assert wellspec.pl.moves(result, "G1").has_data()
    pyplot.close()


@pytest.mark.parametrize("name", ["format-1-paper", "d9420a5-paper"])
def test_the_papers_method_resumes_it_and_keeps_every_value(screen, tmp_path, name):
    before = pd.read_csv(unpacked(name, tmp_path) / "edges.csv").loc[:, :"n_reverse"]
    adata = wellspec.simulate(genes=5, controls=600, cells_per_knockdown=30, median_count=150, seed=1)
    screen(adata, tmp_path, method="paper")
    assert not {"scan cells", "scan genes", "preprocess", "blankets", "select"} & set(computed(tmp_path))
    after = pd.read_csv(tmp_path / "edges.csv")
    pd.testing.assert_frame_equal(after.iloc[:, : before.shape[1]], before)
    assert after["knockdown_verdict"].notna().all()


def test_a_released_folder_of_other_values_serves_nothing(screen, tmp_path):
    adata = wellspec.simulate(genes=5, controls=600, cells_per_knockdown=30, median_count=150, seed=1)
    adata.X[0, 0] += 1
    screen(adata, unpacked("d9420a5-paper", tmp_path), method="paper", targets="G1")
    assert {"scan cells", "scan genes", "preprocess", "blankets"} <= set(computed(tmp_path))
