import weakref

import numpy as np
import pytest
from scipy import special, stats

import wellspec_core as core
from wellspec_core._calibrated.counts import noise, rate_model
from wellspec_core._calibrated.counts.score_tests import CountModels, ModelTests
from wellspec_core.unstable import EdgeSetting, edge_score

CELLS = 6000
#: Ruling a direction out on every scale takes this many where a gene has under ten counts.
CELLS_FOR_DIRECTION = 40_000


def curve(cause):
    return stats.zscore(np.tanh(2 * cause) + 0.3 * cause)


def threshold(cause):
    return stats.zscore(np.logaddexp(0, 2 * cause))


def counted(generator, means, *states):
    """Poisson counts at varying depth, and the arguments of `assess` for them."""
    depth = generator.lognormal(0, 0.3, len(states[0]))
    counts = generator.poisson(depth[:, None] * np.array(means) * np.exp(0.5 * stats.zscore(np.transpose(states))))
    return counts, {"method": "calibrated", "counts": True, "covariates": core.Covariates.of(depth=depth), "splits": 1}


def pair(seed, means, shape=curve, cells=CELLS):
    generator = np.random.default_rng(seed)
    cause = generator.normal(size=cells)
    return counted(generator, means, cause, shape(cause) + 0.7 * generator.normal(size=cells))


def models_of(counts, covariates):
    genes = [noise.CountedGene.of(column.astype(float), covariates) for column in counts.T]
    return CountModels(genes, np.empty((len(counts), 0)), np.empty((len(counts), 0)), seed=0)


def test_the_table_is_the_poisson_likelihood_integrated_over_the_noise():
    counts = np.array([0.0, 1, 4, 12])
    grid = noise.NoiseGrid(counts, spread=0.4)
    table = grid.table(np.zeros(noise.SPLINE_TERMS))[:, :, 0]
    density = np.exp(grid.log_density(np.zeros(noise.SPLINE_TERMS)))
    values = (np.arange(len(density)) - len(density) // 2) * grid.step
    residuals = (np.arange(table.shape[1]) - table.shape[1] // 2) * grid.step
    middle = np.abs(residuals) < 1.5
    for count, row in zip(counts, table, strict=True):
        by_scipy = (
            stats.poisson.pmf(count, np.exp(special.digamma(max(count, 1)) + values - residuals[middle, None]))
            @ density
        )
        np.testing.assert_allclose(row[middle] / row[middle].sum(), by_scipy / by_scipy.sum(), rtol=1e-4)


def test_the_scores_are_the_derivatives_of_the_log_likelihood():
    counts, options = pair(0, (5, 8), cells=2000)
    fit = models_of(counts, options["covariates"]).model(1, [0]).fit
    for parameter in 3, 6, noise.SPLINE_TERMS, noise.SPLINE_TERMS + 5:
        step = 0.01 * np.eye(len(fit.parameters))[parameter]
        above, below = (fit._at(fit.parameters + sign * step).log_likelihoods for sign in (1, -1))
        numerical = (above - below) / 0.02
        assert np.linalg.norm(fit.scores[:, parameter] - numerical) < 0.05 * np.linalg.norm(numerical)


def test_the_curve_is_that_of_the_hidden_rates_and_is_not_flattened():
    counts, options = pair(1, (4, 10), shape=lambda cause: cause, cells=20_000)
    fit = models_of(counts, options["covariates"]).model(1, [0]).fit
    hidden = fit.nodes.predictors[0]
    fitted = (hidden.basis @ fit.parameters[fit.curve_parts[0]])[hidden.places]
    spread = np.sqrt((fit.nodes.weights * fitted**2).sum(axis=1).mean())
    assert spread == pytest.approx(0.5 / np.sqrt(1.49), rel=0.06)


def test_true_models_hold_their_level_at_five_counts():
    p_values = []
    for seed in range(40):
        counts, options = pair(seed, (5, 5), cells=2000)
        p_values.append(np.exp(models_of(counts, options["covariates"]).model(1, [0]).test([0]).log_p()))
    assert np.mean(np.array(p_values) <= 0.05) <= 0.15
    assert 0.35 < np.mean(p_values) < 0.7


@pytest.mark.parametrize("means", [(8, 8), (5, 500), (500, 5)])
def test_an_edge_is_called_one_way_only_whichever_gene_is_deep(means):
    counts, options = pair(2, means, cells=CELLS_FOR_DIRECTION)
    forward, reverse = (core.assess(*counts.T[order], **options) for order in ([0, 1], [1, 0]))
    assert forward.verdicts[0] == "well_specified"
    assert reverse.verdicts[0] != "well_specified"
    assert forward.support[0] > 0.8 > 0.2 > reverse.support[0]


@pytest.mark.parametrize("means", [(2, 100), (5, 500)])
def test_a_deep_effect_is_not_taken_for_the_cause_of_a_shallow_gene(means):
    """A symmetric curve with normal noise is the hardest case, in which any bias between the two fits would decide."""
    for seed in range(4):
        counts, options = pair(seed, means)
        assert core.assess(counts[:, 1], counts[:, 0], **options).verdicts[0] != "well_specified"


def test_a_direction_that_only_the_log_scale_gives_is_not_called():
    """On a higher power of the rate, the reverse of a threshold is nearly a model with added noise too."""
    counts, options = pair(2, (8, 8), shape=threshold)
    result = core.assess(*counts.T, **options)
    assert result.reasons == ["the reversed direction fits as well on another scale"]
    assert result.direction[0] == 0.5


def test_a_linear_gaussian_pair_has_no_direction_even_at_unequal_depths():
    for seed in range(3):
        counts, options = pair(seed, (4, 40), shape=lambda cause: cause)
        for order in [0, 1], [1, 0]:
            assert core.assess(*counts.T[order], **options).reasons == ["the reversed direction fits as well"]


def test_a_grandparent_is_explained_by_the_parent_despite_its_counting_noise():
    generator = np.random.default_rng(3)
    grandparent = generator.normal(size=CELLS)
    parent = stats.zscore(curve(grandparent) + 0.7 * generator.normal(size=CELLS))
    counts, options = counted(
        generator,
        (30, 6, 20),
        grandparent,
        parent,
        stats.zscore(np.abs(parent + 0.5)) + generator.laplace(0, 0.5, CELLS),
    )
    result = core.assess(counts[:, :2], counts[:, 2], search=True, **options)
    assert result.reasons == ["the other predictors explain it", ""]
    # At a ratio of 1 the third gene is only just the closer one.
    settings = EdgeSetting(1, 1, 0, 0, None), EdgeSetting(1, 0, 0, 0, None)
    of_grandparent, of_parent = map(edge_score, result.support, result.direction, settings)
    assert of_parent > 2 * of_grandparent


def test_counts_that_show_nothing_are_not_fitted():
    counts, options = pair(4, (0.2, 20), cells=1000)
    result = core.assess(counts[:, 0], counts[:, 1], names=["A", "B"], **options)
    assert result.reasons[0].startswith("too few counts: A is mostly counting noise")
    assert np.isnan([result.p_value, result.predictor_p[0], result.direction_p[0], result.counts[0]]).all()


def test_a_fit_that_is_cut_short_is_inconclusive(monkeypatch):
    counts, options = pair(5, (30, 30))
    monkeypatch.setattr(rate_model, "_MOST_STEPS", 1)
    assert core.assess(counts[:, 0], counts[:, 1], **options).reasons == ["the fit did not converge"]


def test_reliability_is_the_hidden_share_of_the_variance():
    counts = np.random.default_rng(6).poisson(4 * np.random.default_rng(7).lognormal(-0.08, 0.4, 50_000))
    assert core.reliability_of(counts, core.Covariates.none(50_000)) == pytest.approx(0.16 / 0.41, abs=0.03)


def test_a_true_model_of_dependent_predictors_passes_in_either_order():
    """Drawn effect first, the predictors' joint law would be wrong, and the test would blame the target's noise."""
    p_values = []
    for seed in range(3):
        generator = np.random.default_rng(seed)
        cause = generator.normal(size=CELLS)
        effect = threshold(cause) + 0.5 * generator.normal(size=CELLS)
        target = curve(effect) - threshold(cause) + 0.5 * generator.normal(size=CELLS)
        counts, options = counted(generator, (10, 10, 10), cause, effect, target)
        models = models_of(counts, options["covariates"])
        one_way, other_way = (models.model(2, order).test([0, 1]).log_p() for order in ([0, 1], [1, 0]))
        assert one_way == pytest.approx(other_way, abs=0.05)
        p_values.append(np.exp(one_way))
    assert np.median(p_values) > 0.05


@pytest.mark.slow
def test_true_edges_are_seldom_rejected_just_past_the_hand_over():
    """The test on log counts alone rejects some of these, and the likelihood's second opinion must save them."""
    saved = lost = 0
    for seed in range(24):
        counts, options = pair(seed, (70, 70), shape=threshold if seed % 2 else curve, cells=4000)
        is_rejected_alone = core.assess(*counts.T, **options).model_p[0] <= 0.05
        is_rejected = core.assess(*counts.T, search=True, **options).model_p[0] <= 0.05
        saved += is_rejected_alone and not is_rejected
        lost += is_rejected
    assert saved >= 1
    assert lost <= 2


@pytest.mark.slow
@pytest.mark.parametrize("predictors", [1, 3])
def test_independent_genes_hold_the_level_in_three_hundred_cells(predictors):
    """Without the jackknife, 16% and 50% of these are rejected."""
    p_values = []
    for seed in range(120 // predictors):
        generator = np.random.default_rng(seed)
        counts, options = counted(generator, [8] * (predictors + 1), *generator.normal(size=(predictors + 1, 300)))
        model = models_of(counts, options["covariates"]).model(predictors, range(predictors))
        p_values.append(np.exp(model.test(range(predictors)).log_p()))
    assert np.mean(np.array(p_values) <= 0.05) <= 0.085


def test_a_gene_with_many_predictors_holds_few_models_at_once(monkeypatch):
    alive, counts_alive = weakref.WeakSet(), []

    class Watched(ModelTests):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            alive.add(self)
            counts_alive.append(len(alive))

    monkeypatch.setattr("wellspec_core._calibrated.counts.score_tests.ModelTests", Watched)
    generator = np.random.default_rng(0)
    causes = generator.normal(size=(5, 2000))
    counts, options = counted(generator, [20] * 6, *causes, causes.sum(axis=0) + generator.normal(size=2000))
    core.assess(counts[:, :-1], counts[:, -1], search=True, **options)
    assert len(counts_alive) > 10
    assert max(counts_alive) <= 3  # A forward model, its reverse, and a pair that orders that one's predictors.
