"""Edges whose noise adds on another scale than the log, and pairs that only share a parent."""

import numpy as np
import pytest
from scipy import stats

import wellspec_core as core
from wellspec_core._calibrated.counts import noise
from wellspec_core._calibrated.counts.score_tests import CountModels

CELLS = 8000


def counted(generator, means, *rates):
    depth = generator.lognormal(0, 0.3, CELLS)
    rates = np.transpose(rates)
    counts = generator.poisson(depth[:, None] * np.array(means) * rates / rates.mean(axis=0))
    covariates = core.Covariates.of(depth=depth)
    return counts, {"method": "calibrated", "counts": True, "covariates": covariates, "splits": 1, "search": True}


def pair_on_power(seed, mean, power):
    """The target's rate to that power is a rising curve in the cause, plus normal noise."""
    generator = np.random.default_rng(seed)
    cause = np.maximum(1 + 0.2 * generator.normal(size=CELLS), 0.05) ** 2
    signal = stats.zscore(np.log(cause + 0.3))
    effect = np.maximum(1 + power * (0.35 * signal + 0.25 * generator.normal(size=CELLS)), 0.02) ** (1 / power)
    return counted(generator, (mean, mean), cause, effect)


@pytest.mark.parametrize("power", [0.25, 0.5, 0.75])
def test_the_likelihood_finds_the_scale_on_which_noise_was_added(power):
    counts, options = pair_on_power(0, 100, power)
    genes = [noise.CountedGene.of(column.astype(float), options["covariates"]) for column in counts.T]
    on_log = CountModels(genes, np.empty((CELLS, 0)), np.empty((CELLS, 0)), seed=0).model(1, [0])
    assert on_log.on_best_scale.fit.power == pytest.approx(power, abs=0.25)
    assert on_log.on_best_scale.test([0]).log_p() > np.log(0.01) > on_log.test([0]).log_p()


@pytest.mark.parametrize("mean", [25, 300], ids=["likelihood", "values"])
def test_noise_on_the_square_root_neither_rejects_an_edge_nor_reverses_it(mean):
    for seed in range(3):
        counts, options = pair_on_power(seed, mean, 0.5)
        forward, reverse = (core.assess(*counts.T[order], **options) for order in ([0, 1], [1, 0]))
        assert forward.reason_codes[0].code == "passes_on_other_scale"
        assert reverse.verdicts[0] != "well_specified"
        assert forward.direction[0] == reverse.direction[0] == 0.5


@pytest.mark.parametrize("means", [(200, 3, 200), (200, 200, 200)], ids=["a shallow parent", "a deep one"])
def test_two_genes_with_one_parent_are_no_edge(means):
    generator = np.random.default_rng(0)
    parent, one, other = generator.normal(size=(3, CELLS))
    states = parent + 0.4 * one, parent, np.logaddexp(0, 2 * parent) + 0.7 * other
    counts, options = counted(generator, means, *np.exp(0.5 * stats.zscore(states, axis=1)))
    result = core.assess(counts[:, :2], counts[:, 2], **options)
    assert result.reasons[0] == "the other predictors explain it"
    assert result.reasons[1] != "the other predictors explain it"
