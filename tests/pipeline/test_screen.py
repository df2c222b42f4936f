import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import stats
from sklearn.linear_model import LinearRegression

import wellspec
import wellspec_core as core
from helpers import DATA, finish, needs_data, start, tables
from wellspec._cli import main
from wellspec._stages.null_check import shuffled, summarise_null
from wellspec_core._random import derive_seed
from wellspec_core.studies import chain

pytestmark = pytest.mark.slow


def test_the_papers_method_equals_scanpy_the_core_and_scipy_by_hand(small, screen):
    result = screen(small, method="paper", min_detection=0, splits=3)
    scanpy.pp.normalize_total(small)
    scanpy.pp.log1p(small)
    values, labels, names = small.to_df().astype(float), small.obs["perturbation"], small.var_names
    controls = values[labels == "non-targeting"]
    selected = [set(names[b.selected]) for b in core.markov_blankets(controls, seed=derive_seed(0, "blankets"))]
    selected = dict(zip(names, selected, strict=True))
    assert result.blankets.groupby("target")["gene"].agg(set).to_dict() == {k: v for k, v in selected.items() if v}
    for row in result.targets.itertuples():
        chosen_by = {gene for gene in names if row.gene in selected[gene]}
        assert row.n_predictors == len(chosen_by & selected[row.gene])
        if union := chosen_by | selected[row.gene]:
            assert row.blanket_agreement == row.n_predictors / len(union)
    assert len(result.edges) >= 6
    for target, edges in result.edges.groupby("target"):
        x, y, seed = controls[edges["predictor"]].to_numpy(), controls[target], derive_seed(0, "target", target)
        expected = core.assess(x, y, splits=3, seed=seed)
        assert edges["verdict"].tolist() == expected.verdicts.tolist()
        np.testing.assert_allclose(np.log(edges["global_p"]), np.log(expected.p_value), rtol=0.02, atol=0.02)
        for edge in edges.itertuples():
            for p, knocked, measured in (
                (edge.forward_p, edge.predictor, target),
                (edge.reverse_p, target, edge.predictor),
            ):
                by_scipy = stats.mannwhitneyu(values.loc[labels == knocked, measured], controls[measured]).pvalue
                assert p == pytest.approx(by_scipy, rel=0.01)
    np.testing.assert_allclose(result.edges["forward_q"], stats.false_discovery_control(result.edges["forward_p"]))


def test_effects_and_shifts_follow_their_definitions(screen):
    generator = np.random.default_rng(0)
    cause = np.append(generator.uniform(4, 6, 2000), generator.uniform(3, 5, 400))
    effect = 2 * cause + generator.normal(0, 0.3, 2400) + (np.arange(2400) >= 2000)
    obs = pd.DataFrame({"perturbation": ["control"] * 2000 + ["A"] * 400}, map(str, range(2400)))
    adata = anndata.AnnData(np.column_stack([cause, effect]), obs, pd.DataFrame(index=["A", "B"]))
    edges = screen(adata, method="paper", regressor=LinearRegression()).edges.set_index("target")
    assert edges.loc["B", "effect"] == pytest.approx(2 * 1.6 / effect[:2000].std(), rel=0.04)
    assert edges.loc["B", ["predicted_shift", "observed_shift"]].tolist() == pytest.approx([-2, -1], abs=0.2)
    assert edges.loc["B", "relative_bias"] == pytest.approx(1 / 10, abs=0.01)
    assert edges.loc["B", "outside_support"] == pytest.approx(0.5, abs=0.08)
    assert edges.loc["B", ["n_controls", "n_forward", "n_reverse"]].tolist() == [2000, 400, 0]
    assert edges.loc["A", ["forward_p", "forward_q", "relative_bias"]].isna().all()


def test_one_worker_gives_the_same_bytes_as_two(small_file, finished, tmp_path):
    output, errors = finish(start("run", small_file, "--out", tmp_path, "--splits", 2, "--workers", 1))
    assert tables(tmp_path) == tables(finished)
    assert "2. Which edges can I read causally?" in output
    assert "not a proof" in output
    assert "blankets" in errors
    assert "Warning" not in errors


def test_targets_change_only_the_q_values_and_ranks(small_file, screen, finished):
    whole = wellspec.load(finished)
    target = whole.edges["target"].iloc[-1]
    part = screen(small_file, targets=[target])
    same = [column for column in whole.edges if not column.endswith("_q") and column != "rank"]
    pd.testing.assert_frame_equal(
        part.edges[same], whole.edges[whole.edges["target"] == target][same].reset_index(drop=True)
    )
    pd.testing.assert_frame_equal(*(r.targets[r.targets["gene"] == target] for r in (part, whole)))
    assert (part.targets["status"] == "skipped").sum() == 7


def test_knockdown_cells_never_enter_the_estimate(small, screen, finished):
    alone = screen(small[small.obs["perturbation"] == "non-targeting"].copy()).edges
    estimate = ["target", "predictor", "verdict", "effect", "score", "global_p", "predictor_p"]
    pd.testing.assert_frame_equal(alone[estimate], wellspec.load(finished).edges[estimate])
    assert alone[["forward_p", "reverse_q", "relative_bias", "observed_shift"]].isna().all().all()


def test_every_gene_has_a_row_that_says_what_happened(small, screen):
    small.X[3, 0], small.X[:, 1], small.X[:, 2], small.X[5] = np.nan, 7, 0, 0
    small.var_names = ["NA", "007", "=1+1", "G", "G", "-x", "'+y", 'a,"b']
    result = screen(small, genes=["NA", "007", "=1+1", "G", "G-1", "-x", "'+y"])
    assert result.targets["gene"].tolist() == ["NA", "007", "=1+1", "G", "G-1", "-x", "'+y", 'a,"b']
    assert result.targets["reason"][[0, 1, 2, 7]].tolist() == [
        "has missing or infinite values",
        "constant in the controls",
        "detected in less than 5% of the controls",
        "not among --genes",
    ]
    assert result.summary["dropped_cells"] == {"no counts": 1}


def test_names_stay_text_in_the_csv_files(small, screen, tmp_path):
    small.var_names = ["NA", "007", "=1+1", "@x", "1e5", "-x", "'+y", 'a,"b']
    result = screen(small, tmp_path)
    assert wellspec.load(tmp_path) == result
    assert pd.read_csv(tmp_path / "targets.csv", dtype=str)["gene"][2:4].tolist() == ["'=1+1", "'@x"]


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_the_location_scale_model_and_a_shortlist_are_reported(small, screen, method):
    result = screen(small, method=method, model="location-scale", min_detection=0, max_candidates=3)
    assessed = result.targets[result.targets["status"] == "assessed"]
    assert len(assessed)
    assert assessed["nonpositive_variance"].between(0, 1).all()
    assert result.summary["shortlist_used"]
    assert result.blankets["rank"].max() <= 3


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_only_a_nonlinear_chain_gives_well_specified_edges(screen, nonlinear, counts):
    steps = []
    for seed in range(2):
        values, generator, obs = chain(6000, nonlinear=nonlinear, seed=seed), np.random.default_rng(seed), {}
        if counts:
            depth, batch = np.exp(generator.normal(0, 0.3, (6000, 1))), generator.integers(0, 3, 6000)
            values = generator.poisson(1000 * depth * np.exp(0.5 * values + generator.normal(0, 0.2, (3, 6))[batch]))
            obs = {"total_counts": 1e4 * depth[:, 0], "batch": batch}
        edges = screen(
            anndata.AnnData(values, pd.DataFrame(obs, list(map(str, range(6000))))), observational=True
        ).edges
        called = edges[edges["verdict"] == "well_specified"]
        steps += list(called["target"].astype(int) - called["predictor"].astype(int))
    assert steps.count(1) >= 8 if nonlinear else len(steps) <= 1
    assert steps.count(-1) <= 1


def test_a_covariate_removes_the_edges_that_it_causes(screen):
    generator = np.random.default_rng(0)
    cycle, phase = generator.normal(size=2000), generator.integers(0, 2, 2000)
    values = np.column_stack([cycle, np.tanh(cycle), phase, phase]) + generator.normal(0, 0.5, (2000, 4))
    adata = anndata.AnnData(
        values, pd.DataFrame({"cycle": cycle, "phase": np.array(["G1", "S"])[phase]}, map(str, range(2000)))
    )
    assert len(screen(adata, observational=True).edges) == 4
    assert screen(adata, observational=True, covariates="cycle,phase").edges.empty


def test_genes_with_few_counts_are_screened_but_inconclusive(screen):
    edges = screen(wellspec.simulate(genes=8, controls=3000, median_count=0.3, seed=1)).edges
    assert len(edges)
    assert set(edges["verdict"]) == {"inconclusive"}
    assert edges["reason"].str.startswith("too few counts").all()


def test_the_null_shuffle_keeps_depth_and_batch_and_parts_every_cell():
    generator = np.random.default_rng(0)
    batch, depth = generator.integers(0, 3, 900), generator.normal(size=900)
    origin = shuffled(np.tile(np.arange(900)[:, None], 4), batch, depth, generator)
    assert (np.arange(900) == np.sort(origin, axis=0).T).all()
    assert (batch == batch[origin].T).all()
    assert np.corrcoef(depth[origin].T).min() > 0.98
    assert (np.diff(np.sort(origin), axis=1) > 0).all()
    assert summarise_null([0.01] * 2 + [0.5] * 18, 0.05).passed
    assert not summarise_null([0.01] * 6 + [0.5] * 14, 0.05).passed


@needs_data
def test_on_tap_seq_only_the_papers_method_fails_its_null_check(screen):
    data, options = DATA / "schraivogel_tapseq.h5ad", {"null_check": True, "min_detection": 0.9, "targets": "MYC"}
    paper, calibrated = (screen(data, method=method, **options) for method in ("paper", "calibrated"))
    assert "The null check failed" in repr(paper)
    assert calibrated.summary["null_check"]["passed"]
    assert calibrated.summary["counts"]["controls"] == 7750


def test_bad_input_is_one_sentence_that_lists_what_is_there(small, small_file, refusal, tmp_path):
    out = "--out", tmp_path / "out"
    assert "'small.h5ad'" in refusal("run", small_file.with_name("absent.h5ad"), *out)
    assert "'perturbation', 'batch'" in refusal("run", small_file, *out, "--perturbation-key", "guide")
    assert "'non-targeting', 'G" in refusal("run", small_file, *out, "--control", "mock")
    assert "did you mean 'G1'" in refusal("run", small_file, *out, "--targets", "G1x")
    assert "did you mean '--splits'" in refusal("run", small_file, *out, "--split", "3")
    assert "alpha cannot be '2'" in refusal("run", small_file, *out, "--alpha", "2")
    assert "give only one" in refusal("run", small_file, *out, "--workers", "2", "--cluster", "slurm")
    del small.obs["perturbation"]
    small.write_h5ad(tmp_path / "bare.h5ad")
    assert "'batch', 'UMI_count'" in refusal("run", tmp_path / "bare.h5ad", *out)
    (tmp_path / "cut.h5ad").write_bytes(small_file.read_bytes()[:20_000])
    assert "cannot be read" in refusal("run", tmp_path / "cut.h5ad", *out)
    assert "not a wellspec simulation" in refusal("simulate", tmp_path / "cut.h5ad")
    assert not (tmp_path / "out").exists()


def test_a_simulated_knockdown_moves_its_children_and_not_its_parents(tmp_path):
    sizes = ["--genes", "12", "--controls", "3000", "--cells-per-knockdown", "500", "--median-count", "50"]
    assert main(["simulate", str(tmp_path / "s.h5ad"), *sizes]) == 0
    adata = anndata.read_h5ad(tmp_path / "s.h5ad")
    values, labels = adata.to_df().div(adata.obs["UMI_count"], axis=0), adata.obs["perturbation"]

    def p(knocked, measured):
        return stats.ks_2samp(*(values.loc[labels == label, measured] for label in (knocked, "non-targeting"))).pvalue

    pairs = list(zip(*(adata.var_names[side] for side in adata.varp["true_edges"].nonzero()), strict=True))
    assert adata.shape == (9000, 12)
    # One curve in three is U-shaped, so lowering that parent can leave its child where it was.
    assert np.mean([p(parent, child) < 1e-3 for parent, child in pairs]) >= 2 / 3
    assert min(p(child, parent) for parent, child in pairs) > 1e-3


@pytest.mark.parametrize("column", ["total_counts", "not a depth"])
def test_a_gene_that_dominates_the_row_sums_gets_no_verdict(small, screen, column):
    small.X[:, 0] *= 100
    whole_cell = small.obs.pop("UMI_count")
    small.obs[column] = small.X.sum(axis=1)
    result = screen(small)
    edges = result.edges.query("predictor == 'G1'")
    assert len(edges)
    assert set(edges["verdict"]) == {"inconclusive"}
    assert edges["reason"].str.contains("of all counts").any()
    assert "pass whole-cell totals with --depth-key" in " ".join(repr(result).split())
    if column == "total_counts":
        assert set(result.edges.query("target == 'G1'")["reason_code"]) == {"dominates_depth"}
        small.obs["whole_cell"] = 100 * whole_cell
        edges = screen(small, depth_key="whole_cell", targets="G1").edges
        assert len(edges)
        assert "dominates_depth" not in set(edges["reason_code"])


def test_a_predictor_that_is_zero_at_both_percentiles_has_no_effect_size(screen):
    generator = np.random.default_rng(0)
    depth = np.exp(generator.normal(0, 0.4, 2000))
    rare = generator.poisson(0.08 * depth)
    values = np.column_stack([rare, generator.poisson(depth * (20 + 40 * rare))])
    obs = pd.DataFrame({"total_counts": 1e4 * depth}, map(str, range(2000)))
    edges = screen(anndata.AnnData(values, obs), observational=True).edges.set_index("predictor")
    assert edges["effect"].isna().to_dict() == {"0": True, "1": False}


def test_a_knockdown_that_lowers_a_panels_row_sums_shifts_no_other_gene(screen):
    generator = np.random.default_rng(0)
    depth, cause = np.exp(generator.normal(0, 0.2, 1300)), generator.normal(0, 0.3, 1300)
    child = np.exp(cause + generator.normal(0, 0.2, 1300)) * np.where(np.arange(1300) < 1000, 1, 0.1)
    counts = generator.poisson(depth[:, None] * np.column_stack([100 * np.exp(cause), 1000 * child]))
    obs = pd.DataFrame({"perturbation": ["control"] * 1000 + ["B"] * 300, "total_counts": 2e4 * depth})
    adata = anndata.AnnData(counts, obs.rename(index=str), pd.DataFrame(index=["A", "B"]))
    result = screen(adata)
    assert result.edges.set_index("target").loc["A", "observed_shift"] == pytest.approx(0, abs=0.07)
    assert not [note for note in result.summary["warnings"] if "program" not in note]
    assert "scaled by the sum of only 2 genes" in repr(screen(adata, method="paper"))


def test_variances_that_are_not_positive_and_an_untested_regressor_are_warned_of(screen):
    generator = np.random.default_rng(0)
    cause = generator.uniform(-3, 3, 600)
    adata = anndata.AnnData(np.column_stack([cause, 3 * cause + generator.normal(0, 0.1, 600)]))
    assert "variances were not positive" in repr(
        screen(adata, observational=True, method="paper", model="location-scale")
    )
    assert "for its own regressor" in repr(screen(adata, observational=True, regressor="xgboost"))
