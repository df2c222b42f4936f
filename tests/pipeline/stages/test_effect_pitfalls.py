"""Traits of real screens that tempt a test to miss effects or to invent them."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse

import wellspec
from helpers import DATA, needs_data
from wellspec._cli import main
from wellspec_core.unstable import q_values_apart_from_own_genes

pytestmark = pytest.mark.slow
GENES = [f"G{number}" for number in range(60)]
#: The edges are not the subject here.
QUICK = {"programs": 0, "targets": "G59", "splits": 1}


def cells(folds, *, means=None, lanes=None):
    """400 controls, and 80 cells for each row of `folds`, which multiplies the genes' rates."""
    generator = np.random.default_rng(0)
    labels = np.repeat(["non-targeting", *folds], [400, *[80] * len(folds)])
    means = np.geomspace(3, 20, len(GENES)) if means is None else means
    rates = (
        means * generator.lognormal(0, 0.35, (len(labels), len(GENES))) * generator.lognormal(0, 0.3, (len(labels), 1))
    )
    for name, of_genes in folds.items():
        rates[labels == name] *= of_genes
    obs = pd.DataFrame({"perturbation": labels}, [f"cell{cell}" for cell in range(len(labels))])
    if lanes is not None:
        obs["lane"] = [lanes.get(label, "L1") for label in labels]
        obs.iloc[:400:2, 1] = "L2"
    return anndata.AnnData(generator.poisson(rates).astype(np.float32), obs, pd.DataFrame(index=GENES))


def folds(everything=1.0, **of_genes):
    return everything * np.array([of_genes.get(gene, 1.0) for gene in GENES])


@pytest.fixture(scope="module")
def traits():
    means = np.geomspace(3, 20, len(GENES))
    means[[1, 2, 3]] = 1e-6, 1e-6, 0
    of_perturbations = {
        "G0": folds(0.35, G0=0.2),
        "G1": folds(G1=3e6, G2=3e6),
        "G4": folds(G4=0.2, G57=10, G58=10, G59=10),
        "G5": folds(G5=0.2),
        "G6": folds(G6=0),
    }
    return cells(of_perturbations, means=means, lanes={"G5": "L3"})


@pytest.fixture(scope="module")
def result(traits, screen):
    return screen(traits, **QUICK)


def row(result, name):
    return result.perturbations.set_index("perturbation").loc[name]


def test_a_knockdown_that_lowers_the_cells_rna_moves_no_other_gene(result):
    assert row(result, "G0")["genes_moved"] <= 1
    assert row(result, "G0")["depth_log2fc"] == pytest.approx(np.log2(0.35), abs=0.15)
    assert row(result, "G0")["cautions"] == ""
    assert result.effects["G0", GENES[4:]].X.max() < 0.6


def test_genes_that_are_off_in_the_controls_are_tested(result):
    effects = result.effects
    assert list(effects.var_names) == [gene for gene in GENES if gene != "G3"]
    assert list(effects.var_names[~effects.var["screened"]]) == ["G1", "G2"]
    assert (effects["G1", ["G1", "G2"]].X > 3).all()
    assert (effects["G1", ["G1", "G2"]].layers["q"] < 1e-6).all()
    assert (effects["G6", ["G1", "G2"]].X == 0).all()
    assert np.isfinite(effects[effects.obs["n_cells"] > 0].X).all()


def test_abundant_genes_do_not_move_the_rest_through_the_total(result):
    assert row(result, "G4")["cautions"] == "common_shift"
    assert 3 <= row(result, "G4")["genes_moved"] <= 6  # Against the total, nearly all 58 move.
    np.testing.assert_allclose(result.effects["G4", GENES[57:]].X, np.log2(10), atol=0.25)
    assert "Under 'G4' most genes shift alike" in " ".join(result.summary["warnings"])


def test_cells_in_a_batch_with_no_controls_are_counted_and_named(traits, result, tmp_path, capsys):
    assert row(result, "G5")[["n_cells", "cautions"]].tolist() == [0, "no_controls"]
    assert result.summary["dropped_cells"] == {"no controls in their batch": 80}
    warning = "80 perturbed cells were left out, since no control has their 'lane' of 'L3'. They belong to 'G5'."
    assert warning in " ".join(result.summary["warnings"])
    traits.write_h5ad(tmp_path / "cells.h5ad")
    assert main(["inspect", str(tmp_path / "cells.h5ad")]) == 0
    assert warning in capsys.readouterr().out


@pytest.mark.parametrize(("base", "suffix"), [(None, "h5ad"), (2, "h5ad"), (10, "zarr")])
def test_normalised_values_give_the_fold_change_in_any_base(screen, tmp_path, base, suffix):
    adata = cells({"G0": folds(G0=0.25), "G1": folds(G1=0)})
    scanpy.pp.normalize_total(adata)
    means = adata.to_df()["G0"].groupby(adata.obs["perturbation"]).mean()
    scanpy.pp.log1p(adata, base=base)
    adata.X = sparse.csr_matrix(adata.X)
    getattr(adata, f"write_{suffix}")(tmp_path / f"cells.{suffix}")
    result = screen(tmp_path / f"cells.{suffix}", genes="G0,G1,G59", **QUICK)
    assert row(result, "G0")["on_target_log2fc"] == pytest.approx(
        np.log2(means["G0"] / means["non-targeting"]), abs=0.05
    )
    assert row(result, "G1")["worked"]
    (decision,) = [each for each in result.summary["decisions"] if each["topic"] == "log base"]
    assert decision["choice"] == str(base or "e")


def test_readings_that_are_not_expression_differ_and_have_no_fold_change(screen, tmp_path):
    generator = np.random.default_rng(0)
    labels = np.repeat(["control", "A"], [800, 200])
    cause = generator.normal(0, 300, 1000) - 900 * (labels == "A")
    values = np.column_stack([cause, 2 * cause + generator.normal(0, 200, 1000)])
    obs = pd.DataFrame({"perturbation": labels}, map(str, range(1000)))
    result = screen(anndata.AnnData(values, obs, pd.DataFrame(index=["A", "B"])), tmp_path)
    np.testing.assert_allclose(result.effects.X[0], values[800:].mean(axis=0) - values[:800].mean(axis=0), rtol=1e-3)
    assert "A -> B  difference -1" in repr(result)
    assert "log2FC" not in repr(wellspec.load(tmp_path))


def test_a_perturbations_own_gene_lends_no_discoveries_to_the_others():
    z = np.random.default_rng(0).normal(size=(4000, 50))
    z[:, 0] = -20
    q_values = q_values_apart_from_own_genes(z, (np.arange(4000), np.zeros(4000, int)))
    assert np.mean((q_values[:, 1:] <= 0.05).any(axis=1)) == pytest.approx(0.05, abs=0.012)


@needs_data
def test_the_real_screens_effects(screen):
    papalexi = screen(DATA / "papalexi_2021.h5ad", programs=0, targets="PSMB9", splits=1).perturbations
    assert papalexi["genes_moved"].sum() >= 500
    assert set(papalexi["cautions"]) == {""}
    tap_seq = screen(DATA / "schraivogel_tapseq.h5ad", programs=0, targets="MYC", splits=1)
    assert row(tap_seq, "PHF20L1")["worked"]
    assert row(tap_seq, "HS2")["cautions"] == "common_shift"
    assert row(tap_seq, "HS2")["genes_moved"] <= 5  # Three of them are globins.
