import numpy as np
import pytest
from scipy import stats

import wellspec_core as core
from wellspec_core._calibrated.residual_tests import weighted_chi_square_log_tail
from wellspec_core._regression.design import Design
from wellspec_core.studies import additive_study, chain


def test_the_saddlepoint_tail_matches_chi_square_and_simulation():
    for statistic in 0.5, 8, 10, 25, 300:
        expected = stats.chi2.logsf(statistic, 10)
        assert weighted_chi_square_log_tail(2 * statistic, np.full(10, 2.0)) == pytest.approx(expected, abs=0.02)
    weights = 0.7 ** np.arange(20)
    draws = np.random.default_rng(0).chisquare(1, (200_000, 20)) @ weights
    for level in 0.5, 0.05, 0.005:
        tail = np.exp(weighted_chi_square_log_tail(np.quantile(draws, 1 - level), weights))
        assert tail == pytest.approx(level, rel=0.1)


def test_the_global_test_holds_its_level():
    p_values = []
    for setup in range(100):
        x, y = additive_study(1000, setup, seed=5)
        p_values.append(core.assess(x[:, :3], y, method="calibrated", splits=1).p_value)
    assert np.mean(np.array(p_values) <= 0.05) <= 0.11
    assert 0.4 < np.mean(p_values) < 0.65


def test_predictors_may_interact_with_each_other():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3000, 2))
    assert core.assess(x, x[:, 0] * x[:, 1] + generator.uniform(-1, 1, 3000), method="calibrated").p_value > 0.01


def test_a_gaussian_pass_is_inconclusive():
    x = chain(4000, nonlinear=False)
    result = core.assess(x[:, [1, 3]], x[:, 2], method="calibrated")
    assert result.well_specified.all()
    assert set(result.verdicts) == {"inconclusive"}
    assert set(result.reasons) == {"the reversed direction fits as well"}


def test_few_cells_are_inconclusive():
    x = chain(200)
    assert "too little power" in core.assess(x[:, 0], x[:, 1], method="calibrated").reasons[0]


def test_the_search_drops_the_child_and_keeps_its_row():
    x = chain(6000)
    evidence = core.assess(x[:, [1, 3]], x[:, 2], method="calibrated", search=True, splits=1).evidence
    assert (evidence.model_of(0), evidence.model_of(1)) == ([0], [0, 1])
    assert evidence.decide(0.05, 0.01).verdicts.tolist() == ["well_specified", "not_well_specified"]


def blankets_of(columns, programs):
    scores = core.standard_scores(columns)
    search = core.StepwiseSearch(programs, len(scores), seed=0)
    both = np.stack([scores, core.bends_of(scores)])
    loadings = both @ programs.terms / scores.shape[1]
    for target, values in enumerate(scores):
        products = both @ values / len(values)
        pool = search.pool(target, products, products - loadings @ loadings[0, target])
        blanket = search.blanket(search.shuffled(values), [search.shuffled(scores[gene]) for gene in pool])
        yield dict(zip(pool[blanket.selected], blanket.subsamples, strict=True))


def test_stepwise_blankets_hold_the_neighbours_and_no_noise():
    columns = np.vstack([chain(5000).T, np.random.default_rng(1).standard_t(3, (60, 5000)), np.ones(5000)])
    blankets = list(blankets_of(columns, core.Programs.none(5000)))
    for target in range(1, 5):
        assert {target - 1, target + 1} <= set(blankets[target]) <= set(range(6))
        assert all(blankets[target][target - 1] + blankets[target][target + 1])
    assert sum(map(len, blankets[6:])) <= 3


def test_the_genes_of_programs_do_not_crowd_out_a_parent():
    generator = np.random.default_rng(0)
    programs, parent = generator.normal(size=(6, 4000)), generator.normal(size=4000)
    child = programs.sum(axis=0) + 0.3 * parent + generator.normal(size=4000)
    followers = np.repeat(programs, 5, axis=0) + 0.5 * generator.normal(size=(30, 4000))
    columns = np.vstack([child, parent, followers])
    assert 1 not in next(blankets_of(columns, core.Programs.none(4000)))
    blanket = next(blankets_of(columns, core.Programs(programs.T, np.ones(6))))
    assert 1 in blanket
    assert len(blanket) == 6  # The five that follow the programs stay listed.


def test_centring_within_batches_fits_as_their_indicators_would():
    generator = np.random.default_rng(0)
    x, batch = generator.normal(size=(900, 1)), generator.integers(0, 40, 900)
    y = x[:, 0] + generator.normal(size=40)[batch] + generator.normal(size=900)
    indicators = np.eye(40)[batch]
    explained = Design(x, core.Covariates.of(factors=[batch])).explained(y[None], [])
    np.testing.assert_allclose(explained[0], indicators @ np.linalg.lstsq(indicators, y)[0])
    fitted, _ = Design(x, core.Covariates.of(factors=[batch])).fit(y, [0])
    linear = np.hstack([indicators, x])
    assert np.abs(fitted - linear @ np.linalg.lstsq(linear, y)[0]).mean() < 0.05
