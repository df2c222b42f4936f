"""What a screen holds and stores follows its counts, and not its shape."""

import copy
import pickle
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import wellspec
from helpers import tables
from wellspec._cli import main
from wellspec._results import stored_anndata
from wellspec._results.stored_anndata import StoredAnnData, unread


def cache_bytes(out, *kinds):
    return sum(file.stat().st_size for kind in kinds for file in out.glob(f"cache.zarr/{kind}-*/c.*"))


def test_columns_with_no_counts_change_no_result_and_take_next_to_no_room(small, screen, finished, tmp_path):
    names = [f"empty{number}" for number in range(3000)]
    names[5::375] = small.var_names
    counts = sparse.csr_matrix(small.X)
    wide = sparse.csr_matrix((counts.data, 5 + 375 * counts.indices, counts.indptr), (small.n_obs, len(names)))
    result = screen(anndata.AnnData(wide, small.obs, pd.DataFrame(index=names)), tmp_path)
    assert tables(tmp_path) | {"targets": b""} == tables(finished) | {"targets": b""}
    assert list(result.effects.var_names) == list(small.var_names)
    assert cache_bytes(tmp_path, "effects") == cache_bytes(finished, "effects")
    assert cache_bytes(tmp_path, "input") < 3 * cache_bytes(finished, "input")


@pytest.fixture
def out(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_anndata, "_LEAST_BYTES_TO_WAIT", 0)
    return shutil.copytree(finished, tmp_path / "out")


def test_the_report_and_an_evaluation_never_read_the_effects_whole(out, finished, monkeypatch):
    loaded = wellspec.load(out)
    assert isinstance(loaded.effects, anndata.AnnData)
    expected = wellspec.evaluate(loaded, loaded.edges)
    monkeypatch.setattr(StoredAnnData, "whole", lambda _: pytest.fail("the effects were read whole"))
    result = wellspec.load(out)
    assert wellspec.evaluate(result, result.edges) == expected
    assert isinstance(unread(result, "effects"), StoredAnnData)
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").read_text() == (finished / "report.html").read_text()


@pytest.mark.parametrize(
    "keep", [lambda result: result, copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))]
)
def test_a_result_keeps_its_effects_when_its_folder_goes(out, finished, keep):
    result = keep(wellspec.load(out))
    shutil.rmtree(out)
    np.testing.assert_array_equal(result.effects.layers["q"], anndata.read_h5ad(finished / "effects.h5ad").layers["q"])
    assert result.effects is result.effects


def test_a_file_that_was_overwritten_in_place_is_not_taken_for_the_one_that_was_loaded(out):
    result = wellspec.load(out)
    effects = anndata.read_h5ad(out / "effects.h5ad")
    effects[:3].copy().write_h5ad(out / "effects.h5ad")
    with pytest.raises(wellspec.InputError, match="load its folder again"):
        result.effects  # noqa: B018
    assert wellspec.load(out).effects.n_obs == 3
