"""The advice about a run's folder, and that of a screen that has finished."""

import ast
import json
import re
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import wellspec
from advice_cases import write
from helpers import computed, tables
from wellspec import InputError
from wellspec._config.settings import Settings
from wellspec._input.interpret import interpret
from wellspec._stages import read
from wellspec._storage.folder import claim
from wellspec._storage.lock import HEARTBEAT_EXPIRY_SECONDS

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def can_work_in(folder):
    with claim(Path(folder), ["edges.csv"]) as claimed:
        claimed.publish({"edges.csv": "ours"})
    return Path(folder, "edges.csv").read_text() == "ours"


def running_elsewhere(seconds_ago):
    def write_progress(path):
        path.write_text(json.dumps({"state": "running", "host": "another-node", "updated": time.time() - seconds_ago}))

    return {"out/cache.zarr/progress.json": write_progress}


NEWER = json.dumps({"attributes": {"wellspec": {"format_version": 99}}})
#: The files that are in the way, the advice beside "choose another --out", and the changes that follow it.
FOLDERS = {
    "a table of the user's": ({"out/edges.csv": "mine"}, "move that away or choose", {"out/edges.csv": None}),
    "a store of the user's": ({"out/cache.zarr/x": "mine"}, "move that away or choose", {"out/cache.zarr": None}),
    "a file": ({"out": "mine"}, "as the run's folder .*; choose", None),
    "a newer format": ({"out/cache.zarr/zarr.json": NEWER}, "upgrade wellspec, or run the screen again with", None),
    "a killed run": (running_elsewhere(0), "wait for it or choose", running_elsewhere(HEARTBEAT_EXPIRY_SECONDS)),
}


@pytest.mark.parametrize(("files", "says", "changes"), FOLDERS.values(), ids=FOLDERS)
def test_a_folder_that_is_refused_can_be_cleared_or_exchanged(files, says, changes):
    write(files)
    with pytest.raises(InputError, match=f"{says} another --out"):
        can_work_in("out")
    assert can_work_in("another")
    if changes:
        write(changes)
        assert can_work_in("out")


def test_a_folder_is_free_once_the_other_run_has_ended():
    with claim(Path("out"), []), pytest.raises(InputError, match="wait for it"):
        can_work_in("out")
    assert can_work_in("out")


def test_running_again_rewrites_damaged_results(small_file, screen, finished, monkeypatch):
    monkeypatch.setattr("wellspec._results.stored_anndata._LEAST_BYTES_TO_WAIT", 0)
    out = shutil.copytree(finished, Path("out"))
    opened_before = wellspec.load(out)
    (out / "effects.h5ad").write_bytes(b"cut")
    with pytest.raises(InputError, match="load its folder again, or run again to rewrite it"):
        opened_before.effects.to_df()
    with pytest.raises(InputError, match="run again to rewrite"):
        wellspec.load(out)
    (out / "edges.csv").unlink()
    with pytest.raises(InputError, match="run again to rewrite them"):
        wellspec.load(out)

    screen(small_file, out, null_check=True)
    assert computed(out) == {}
    assert tables(out) == tables(finished)
    assert wellspec.load(out).effects.to_df().equals(wellspec.load(finished).effects.to_df())


def test_running_again_restores_the_cache_and_the_plots(small_file, screen, finished, monkeypatch):
    """Each message says to run again, so one screen follows them all."""
    out = shutil.copytree(finished, Path("out"), ignore=shutil.ignore_patterns("cache.zarr"))
    data = Path(shutil.copy(small_file, "in.h5ad")).resolve()
    result = wellspec.load(out)
    edge = result.edges.loc[0, ["target", "predictor"]]
    with pytest.raises(InputError, match="run the screen again to restore it"):
        wellspec.pl.effect(result, *edge)
    with pytest.raises(InputError, match="the calibrated method finds them, or takes --programs N"):
        wellspec.pl.programs(result)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
        with pytest.raises(InputError, match=r"The cache needs .* free some space"):
            screen(data, out)
    with monkeypatch.context() as patch:
        patch.setattr(read, "_check_disk", lambda *_: data.touch())
        with pytest.raises(InputError, match="run again once it is complete"):
            screen(data, out)

    screen(data, out, programs=1, targets=[edge["target"]])
    result = wellspec.load(out)
    assert wellspec.pl.effect(result, *result.edges.loc[0, ["target", "predictor"]]).lines
    assert wellspec.pl.programs(result).images


def test_the_names_that_a_plot_offers_can_be_plotted(finished):
    def offered(pattern, plot, *arguments, **options):
        with pytest.raises(InputError, match=pattern) as refusal:
            plot(result, *arguments, **options)
        return ast.literal_eval(f"[{re.search(pattern, str(refusal.value))[1]}]")

    result = wellspec.load(finished)
    target = offered(r"those are (.*)\.", wellspec.pl.effect, "absent", "absent")[0]
    predictor = offered(r"which has (.*)\.", wellspec.pl.effect, target, "absent")[0]
    (direction,) = offered("must be ('.*?') or", wellspec.pl.knockdown, target, predictor, direction="back")
    assert wellspec.pl.knockdown(result, target, predictor, direction=direction).has_data()
    for plot in wellspec.pl.moves, wellspec.pl.moved_by:
        (name,) = offered(r"did you mean (.*)\?", plot, "g1")
        (most,) = offered(r"at least (\d+)", plot, name, most=0)
        assert name in plot(result, name, most=most).get_title()


def test_a_table_is_screened_as_an_anndata_or_from_its_file(small):
    table = small.to_df().assign(perturbation=small.obs["perturbation"])
    with pytest.raises(InputError, match="Cannot screen a DataFrame; pass an AnnData object or a path"):
        wellspec.screen(table)
    table.to_csv("in.csv")
    for data in anndata.AnnData(table.iloc[:, :-1], obs=table.iloc[:, -1:]), "in.csv":
        assert interpret(data, Settings()).values.shape == small.shape


def test_a_covariate_mends_a_failed_null_check_and_a_failed_sham_check(screen):
    """Large cells have more of every gene than their depth explains. The cells of two guides are stressed."""
    generator = np.random.default_rng(0)
    guide = np.arange(900) % 24
    is_large = generator.random(900) < 0.5
    is_stressed = np.isin(guide, [0, 20])
    depth = np.exp(generator.uniform(0, 1, 900) + is_large)
    rate = (30 * depth * np.where(is_large, 10, 1))[:, None] * generator.lognormal(0, 0.2, (900, 6))
    rate[is_stressed] *= [4, 1 / 4] * 3
    labels = np.where(guide < 20, "non-targeting", "A")
    obs = {
        "perturbation": labels,
        "guide": [f"{label}_{number}" for label, number in zip(labels, guide, strict=True)],
        "total_counts": 1e4 * depth,
        "size": np.where(is_large, "large", "small"),
        "stress": np.where(is_stressed, "high", "low"),
    }
    cells = anndata.AnnData(generator.poisson(rate), pd.DataFrame(obs).rename(index=str), {"var_names": list("ABCDEF")})

    warnings = "\n".join(screen(cells, null_check=True, targets="A").summary["warnings"])
    assert re.search(r"The null check failed.* Look for a covariate to add", warnings)
    assert re.search(r"The sham check failed.* Look for a batch or covariate to add", warnings)
    summary = screen(cells, null_check=True, targets="A", covariates="size,stress").summary
    assert summary["null_check"]["passed"]
    assert summary["sham_check"]["passed"]
