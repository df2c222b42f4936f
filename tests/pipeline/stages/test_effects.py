import json
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wellspec
from helpers import DATA, needs_data, tables
from wellspec._cli import main
from wellspec._results.report.embedded import page_data
from wellspec._storage.contents import estimates
from wellspec_core.unstable import q_values_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def realistic():
    sizes = {"genes": 40, "controls": 1500, "cells_per_knockdown": 120, "true_edges": 20, "count_range": (10, 40)}
    return wellspec.simulate(realistic=True, seed=3, **sizes)


@pytest.fixture(scope="module")
def folder(realistic, screen, tmp_path_factory):
    out = tmp_path_factory.mktemp("realistic")
    screen(realistic, out)
    return out


def truth(adata, name, edges):
    return adata.varp[name].toarray()[tuple(adata.var_names.get_indexer(edges[end]) for end in ("predictor", "target"))]


def test_effects_and_verdicts_follow_the_simulated_truth(realistic, folder):
    result = wellspec.load(folder)
    edges, effects = result.edges, result.effects
    errors = (effects.X - realistic.varp["true_log2fc"].toarray()) / effects.layers["se"]
    assert 0.92 < np.mean(np.abs(errors) < 1.96) < 0.99
    assert (result.perturbations["worked"] == realistic.var["knockdown_worked"].to_numpy()).mean() >= 0.95
    moves = truth(realistic, "true_moves", edges)
    assert moves[edges["knockdown_verdict"] == "confirmed"].mean() > 0.85
    assert (edges["knockdown_verdict"] == "contradicted")[~moves].mean() > 0.4
    assert (edges["knockdown_verdict"] == "confirmed")[
        moves & (truth(realistic, "true_edges", edges) != 0)
    ].mean() > 0.7
    p_values = effects.to_df("p")
    assert [p_values.loc[e.predictor, e.target] for e in edges.itertuples()] == edges["forward_p"].tolist()
    assert [p_values.loc[e.target, e.predictor] for e in edges.itertuples()] == edges["reverse_p"].tolist()
    p_of_others, q_of_others = (effects.layers[name][~np.eye(40, dtype=bool)].reshape(40, 39) for name in "pq")
    np.testing.assert_allclose(q_of_others, stats.false_discovery_control(p_of_others, axis=1))
    assert result.summary["sham_check"]["column"] == "guide"
    assert result.summary["sham_check"]["passed"]


def test_nothing_depends_on_how_many_perturbations_are_held_at_once(realistic, screen, folder, tmp_path, monkeypatch):
    whole = wellspec.load(folder)
    whole_page = page_data(whole, whole.edges)
    monkeypatch.setattr(estimates, "PERTURBATIONS_AT_ONCE", 7)
    out = shutil.copytree(folder, tmp_path / "out")
    in_blocks = screen(realistic, out)
    assert tables(out) == tables(folder)
    assert in_blocks.summary["scorecard"] == whole.summary["scorecard"]
    assert page_data(in_blocks, in_blocks.edges) == whole_page
    written = anndata.read_h5ad(out / "effects.h5ad")
    for layer in None, "se", "p", "q", "control_correlation", "wasserstein":
        pd.testing.assert_frame_equal(written.to_df(layer), whole.effects.to_df(layer), check_exact=True)


@pytest.mark.parametrize("genes", [1, 6])
def test_q_values_count_only_the_genes_tested_in_their_own_perturbation(genes):
    generator = np.random.default_rng(0)
    z = np.where(generator.random((60, genes)) < 0.4, np.nan, generator.normal(0, 2, (60, genes)))
    p_values, q_values = 2 * stats.norm.sf(np.abs(z)), q_values_of(z)
    np.testing.assert_array_equal(np.isnan(q_values), np.isnan(z))
    for p, q, is_tested in zip(p_values, q_values, ~np.isnan(z), strict=True):
        np.testing.assert_allclose(q[is_tested], stats.false_discovery_control(p[is_tested]))


def test_correlation_is_scored_on_its_strongest_pairs(folder):
    result = wellspec.load(folder)
    strengths = result.effects.to_df("control_correlation").stack().abs()
    strongest = [(gene, other) for gene, other in strengths.nlargest(200).index if gene != other]
    score = result.summary["scorecard"]["all"]
    p_values = result.effects.to_df("p").stack()[strongest[: score["tested"]]]
    assert score["correlation_effect"]["count"] == (p_values <= 0.01).sum() > 0


def test_unmeasured_and_unscreened_targets_are_tested_under_the_papers_method(realistic, screen, folder):
    adata = realistic[:, 1:].copy()
    adata.obs.loc[adata.obs.index[adata.obs["perturbation"] == "G01"][:3], "UMI_count"] = np.nan
    result = screen(adata, method="paper", genes="G03,G04,G05", min_detection=0)
    table, whole = result.perturbations.set_index("perturbation"), wellspec.load(folder)
    assert table.loc["G01", ["measured", "n_cells"]].tolist() == [False, 117]
    assert table.loc["G01", ["on_target_log2fc", "on_target_p", "worked"]].isna().all()
    assert table.loc["G02", "on_target_log2fc"] == pytest.approx(whole.effects.to_df().loc["G02", "G02"], rel=1e-5)
    assert result.effects.shape == (40, 3)


def test_an_activation_is_held_to_the_upper_tail(screen):
    generator = np.random.default_rng(0)
    labels = np.repeat(["control", "A", "C"], [1500, 150, 150])
    hidden, a, b, c, d = generator.normal(0, 0.3, (5, 1800))
    a += np.log(3) * (labels == "A")
    rates = np.exp([a, a + b, hidden + c + np.log(3) * (labels == "C"), hidden + d])
    obs = pd.DataFrame({"perturbation": labels, "total_counts": 1e4}, map(str, range(1800)))
    result = screen(anndata.AnnData(generator.poisson(20 * rates.T), obs, pd.DataFrame(index=list("ABCD"))))
    edges = result.edges.set_index(["predictor", "target"])
    assert edges["knockdown_verdict"].to_dict() == {
        ("A", "B"): "confirmed",
        ("B", "A"): "",
        ("C", "D"): "contradicted",
        ("D", "C"): "",
    }
    assert edges.loc[("A", "B"), "observed_log2fc"] == pytest.approx(np.log2(3), abs=0.15)
    assert result.perturbations["worked"].all()
    assert result.summary["sham_check"]["column"] is None


def test_control_guides_with_effects_fail_the_sham_check(realistic, screen):
    adata = realistic.copy()
    adata.X[adata.obs["guide"].isin(["non-targeting_g1", "non-targeting_g2"])] *= 2
    assert "The sham check failed" in repr(screen(adata, genes=list(adata.var_names[:12]), targets="G01"))


def test_any_edge_list_is_scored(realistic, folder, tmp_path, capsys):
    result = wellspec.load(folder)
    own = wellspec.evaluate(result, folder / "edges.csv")
    assert {name: own[name] for name in result.summary["scorecard"]} == result.summary["scorecard"]
    parents, children = (realistic.var_names[side] for side in realistic.varp["true_edges"].nonzero())
    true = pd.DataFrame({"TF": [*parents, "MYSTERY"], "target": [*children, "G01"], "importance": np.arange(21.0)})
    scores = wellspec.evaluate(result, true)
    assert (scores["unknown_genes"], scores["all"]["tested"]) == (["MYSTERY"], 20)
    assert scores["all"]["effect"]["excess_interval"][0] > 0.3
    best = result.effects.to_df("wasserstein").stack()[list(zip(parents, children, strict=True))][-10:]
    assert scores["top"][0]["mean_wasserstein"] == pytest.approx(best.mean())
    for layout in {}, {"sep": "\t", "header": False}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}:
        true.to_csv(tmp_path / "edges.txt", index=False, **layout)
        assert main(["evaluate", str(folder), str(tmp_path / "edges.txt"), "--json"]) == 0
        assert json.loads(capsys.readouterr().out) == scores
    assert main(["evaluate", str(folder), str(tmp_path / "edges.txt")]) == 0
    assert "'MYSTERY'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c,d\n1,2,3,4", "call the cause's column"),
        ("TF,target\nx,y", "same kind of name"),
        ("TF,target,score\nG01,G02,high", "'high'"),
    ],
)
def test_a_bad_edge_list_gets_one_sentence(folder, tmp_path, refusal, text, message):
    (tmp_path / "edges.csv").write_text(text)
    assert message in refusal("evaluate", folder, tmp_path / "edges.csv")


def test_a_screen_with_no_perturbations_has_no_effects(small, screen, tmp_path):
    screen(small, tmp_path, targets="G1")
    result = screen(small, tmp_path, targets="G1", observational=True)
    assert (result.effects, len(result.perturbations), result.summary["scorecard"]) == (None, 0, None)
    assert not (tmp_path / "effects.h5ad").exists()
    assert wellspec.load(tmp_path) == result
    with pytest.raises(wellspec.InputError, match="no effects"):
        wellspec.evaluate(result, result.edges)


@needs_data
def test_papalexis_pathway_is_confirmed_and_its_correlate_contradicted(screen):
    result = screen(DATA / "papalexi_2021.h5ad", targets="JAK2,STAT1,PSMB9")
    verdicts = result.edges.set_index(["predictor", "target"])["knockdown_verdict"]
    assert set(verdicts[[("IFNGR2", "JAK2"), ("JAK2", "STAT1"), ("STAT1", "PSMB9")]]) == {"confirmed"}
    assert verdicts["UBE2L6", "PSMB9"] == "contradicted"
    # Few of the panel's genes follow the interferon response, but without it that pair would pass for an edge.
    assert result.edges.query("predictor == 'UBE2L6' and target == 'PSMB9'")["reason_code"].item() == "programs_explain"
    assert (len(result.perturbations), result.perturbations["measured"].sum()) == (25, 9)
