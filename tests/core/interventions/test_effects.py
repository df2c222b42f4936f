import numpy as np
import pytest
from scipy import sparse, stats

import wellspec_core as core
from wellspec_core import Change, KnockdownReason, Tail, ValueScale
from wellspec_core.unstable import causalbench_omission_rate

CONTROLS, GROUPS, SIZE = 1200, 40, 60


def design(generator, scale=ValueScale.COUNTS):
    """Perturbed cells are deeper than the controls, and mostly in the second batch."""
    is_perturbed = np.arange(CONTROLS + GROUPS * SIZE) >= CONTROLS
    depth = generator.lognormal(0.3 * is_perturbed, 0.3)
    batch = (generator.random(len(depth)) < np.where(is_perturbed, 0.8, 0.4)).astype(int)
    groups = np.append(np.arange(CONTROLS) % 6 - 1, generator.permutation(GROUPS * SIZE) % GROUPS)
    covariates = core.Covariates.of(depth=depth, factors=[batch])
    sides = [core.CellGroups(covariates[rows], batch[rows], groups[rows]) for rows in (~is_perturbed, is_perturbed)]
    return core.PerturbationTests(*sides, GROUPS, scale, seed=0), sides, depth * (1 + batch)


def test_distances_are_scipys_and_ranks_give_mann_whitneys_scores():
    generator = np.random.default_rng(0)
    groups, zeros = np.arange(GROUPS * SIZE) % GROUPS, np.zeros(GROUPS * SIZE, int)
    controls = core.CellGroups(core.Covariates.none(CONTROLS), zeros[:CONTROLS], np.arange(CONTROLS) % 6 - 1)
    perturbed = core.CellGroups(core.Covariates.none(len(groups)), zeros, groups)
    untreated, treated = generator.poisson(1, CONTROLS), generator.poisson(0.8 + groups / 100)
    for scale, offset in (ValueScale.LOG1P, 0), (ValueScale.LOG, -1):
        tests = core.PerturbationTests(controls, perturbed, GROUPS, scale, seed=0)
        left, right = np.log1p(untreated) + offset, np.log1p(treated) + offset
        effects = tests.of_gene("G", left, right)
        pairs = [(right[groups == group], left) for group in range(GROUPS)]
        np.testing.assert_allclose(effects.wasserstein, [stats.wasserstein_distance(*pair) for pair in pairs], 1e-5)
        pairs += [(left[controls.groups == sham], left[controls.groups != sham]) for sham in range(5)]
        by_scipy = [stats.norm.isf(stats.mannwhitneyu(*pair).pvalue / 2) for pair in pairs]
        np.testing.assert_allclose(np.abs([*effects.z, *effects.sham_z]), by_scipy, rtol=0.07, atol=0.05)


@pytest.mark.parametrize(("scale", "mean"), [("counts", 0.3), ("counts", 20), ("log1p", 5), ("linear", 5), ("log", 5)])
def test_intervals_cover_the_true_fold_change_despite_depth_and_batch(scale, mean):
    generator = np.random.default_rng(1)
    tests, (_, perturbed), exposure = design(generator, ValueScale(scale))
    truth = np.linspace(-1, 1, GROUPS)
    covered = []
    for gene in range(40):
        rates = mean * 2 ** np.append(np.zeros(CONTROLS), truth[perturbed.groups]) * generator.lognormal(0, 0.45, 3600)
        values = {"counts": generator.poisson(rates * exposure), "log1p": np.log1p(rates), "linear": rates}
        effects = tests.of_gene(str(gene), *np.split(values.get(scale, np.log(rates)), [CONTROLS]))
        covered += list(np.abs(effects.log2fc - truth) <= 1.96 * effects.se)
    assert 0.93 < np.mean(covered) < 0.985


def test_a_design_built_in_parts_is_the_one_built_whole(monkeypatch):
    _, (controls, perturbed), _ = design(np.random.default_rng(5))
    trends = controls.covariates.trends
    whole = trends.design_of(perturbed.covariates)
    monkeypatch.setattr("wellspec_core._regression.covariates._CELLS_AT_ONCE", 700)
    np.testing.assert_array_equal(trends.design_of(perturbed.covariates).toarray(), whole.toarray())


def test_a_gap_empties_only_its_own_perturbation():
    generator = np.random.default_rng(2)
    tests, (_, perturbed), exposure = design(generator)
    counts = generator.poisson(3 * exposure).astype(float)
    counts[CONTROLS + 5] = np.inf
    effects = tests.of_gene("G", *np.split(counts, [CONTROLS]))
    for estimates in effects.z, effects.log2fc, effects.se, effects.wasserstein:
        assert np.flatnonzero(np.isnan(estimates)).tolist() == [perturbed.groups[5]]


def test_the_tail_is_placed_by_the_hidden_rates_and_not_by_the_noisy_counts():
    generator = np.random.default_rng(3)
    rate = generator.lognormal(0, 0.45, 50_000)
    x, y = generator.poisson(3 * rate), generator.poisson(30 * rate)
    tails = core.predict_tails(x, y, core.Covariates.none(len(x)), ValueScale.COUNTS, "X", 0)
    # The target's rate is the predictor's, so both must lie equally far out.
    for tail, sign in (tails.low, -1), (tails.high, 1):
        assert tail.predictor == pytest.approx(tail.target, abs=0.04)
        assert 0.4 < sign * tail.target < 0.7


LOWERED, UNMOVED, NOTHING = Change(-2, 0.1, 1e-9), Change(0, 0.1, 0.9), Change(0.01, 0.05, 0.8)
TAIL = Tail(target=-0.4, target_se=0.02, predictor=-0.8, outward_z=-3)


@pytest.mark.parametrize(
    ("tail", "observed", "on_target", "cells", "verdict", "reason"),
    [
        (TAIL, Change(-3, 0.1, 1e-9), LOWERED, 100, "confirmed", None),
        (TAIL, Change(-3, 0.1, 1e-9), UNMOVED, 100, "confirmed", None),  # a knockout that spares its RNA
        (TAIL, NOTHING, LOWERED, 100, "contradicted", KnockdownReason.NO_EFFECT),
        (TAIL, Change(1, 0.1, 1e-9), LOWERED, 100, "contradicted", KnockdownReason.OPPOSITE_EFFECT),
        (TAIL, NOTHING, UNMOVED, 100, "undecided", KnockdownReason.FAILED),
        (TAIL, NOTHING, LOWERED, 5, "undecided", KnockdownReason.FEW_CELLS),
        (TAIL, NOTHING, Change(-0.1, 0.02, 1e-4), 100, "undecided", KnockdownReason.IMPRECISE),
        (TAIL, NOTHING, Change(1, 0.1, 1e-9), 100, "undecided", KnockdownReason.WRONG_WAY),
        (Tail(-0.4, 0.02, -0.8, 3), NOTHING, LOWERED, 100, "undecided", KnockdownReason.CURVE_TURNS),
        (Tail(-0.01, 0.02, -0.8, 0), LOWERED, LOWERED, 100, "undecided", KnockdownReason.NO_PREDICTION),
    ],
)
def test_what_a_knockdown_can_decide(tail, observed, on_target, cells, verdict, reason):
    judgement = core.judge_edge(tail, observed, on_target, cells, core.DOWN)
    assert (judgement.verdict, judgement.reason) == (verdict, reason)
    assert abs(judgement.predicted_log2fc) <= abs(tail.target)


def test_edges_from_busy_perturbations_to_easy_genes_score_as_chance():
    generator = np.random.default_rng(4)
    rates = stats.logistic.cdf(generator.normal(-2, 1.5, (60, 1)) + generator.normal(0, 1, 300))
    p_values = np.where(generator.random(rates.shape) < rates, 1e-5, 0.5)
    outcomes = core.PairOutcomes(rates.shape)
    outcomes.record(slice(None), generator.normal(size=rates.shape), p_values, np.ones(rates.shape, bool))
    covered = []
    for _ in range(40):
        rows, columns = np.unravel_index(
            generator.choice(rates.size, 150, False, (rates / rates.sum()).ravel()), (60, 300)
        )
        pairs = core.Pairs(rows, columns, np.ones(150))
        background = core.Background(outcomes, pairs)
        effect, signed = background.with_effect(pairs), background.with_predicted_sign(pairs)
        assert effect.background == pytest.approx(rates[rows, columns].mean(), abs=0.04)
        assert signed.background == pytest.approx(effect.background / 2, abs=0.04)
        covered.append(effect.excess_interval[0] < 0 < effect.excess_interval[1])
    assert np.mean(covered) >= 0.85


def test_the_false_omission_rate_leaves_out_paths_of_up_to_three_edges():
    chain = sparse.csr_matrix(np.eye(6, k=1))
    p_values = np.array([[np.nan, 0.01, 0.01, 0.01, 0.04, 0.5]])
    outcomes = core.PairOutcomes(p_values.shape)
    outcomes.record(slice(1), np.zeros(p_values.shape), p_values, ~np.isnan(p_values))
    assert core.false_omission_rate(chain, np.array([0]), np.arange(6), outcomes) == 1 / 2
    assert causalbench_omission_rate(chain, np.array([0]), np.arange(6), outcomes) is None
    chain[4, 5] = 0
    chain.eliminate_zeros()
    assert causalbench_omission_rate(chain, np.array([0]), np.arange(6), outcomes) == 0
