"""Do the perturbations move their own genes, and which way? From a sample, before the screen tests it in full."""

from dataclasses import dataclass

import numpy as np
import scipy

from wellspec._input.depth import as_numbers, is_depth
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec_core.unstable import KNOCKDOWN_LEVEL, LEAST_PERTURBED_CELLS, LEAST_ROWS, Array, two_sided_p

#: Of all the perturbations together. Knockdown is the rule, so activation needs evidence beyond doubt.
_LEAST_POOLED_SCORE = 4


@dataclass(frozen=True)
class OnTarget:
    """How many perturbations could be checked, how many moved their own gene, and whether they raise it."""

    tested: int
    moved: int
    is_activation: bool


def _depths(experiment: Experiment) -> Array:
    """What the sampled values are divided by."""
    sample = experiment.sample
    if not experiment.is_counts:
        return np.ones(len(sample.rows))
    if experiment.depth is None:
        return sample.totals
    return as_numbers(experiment.depth.iloc[sample.rows])


def _rank_score(perturbed: Array, others: Array) -> float:
    """The normal score of a Mann-Whitney test, which is positive if the perturbed cells are higher."""
    test = scipy.stats.mannwhitneyu(perturbed, others, method="asymptotic")
    sign = np.sign(test.statistic - len(perturbed) * len(others) / 2)
    return float(sign * scipy.stats.norm.isf(max(test.pvalue, np.finfo(float).tiny) / 2))


def sampled_on_target(experiment: Experiment) -> OnTarget:
    """A sample of a large screen has a cell or two of each perturbation, which together still show the direction."""
    if not (experiment.roles >= 0).any():
        return OnTarget(tested=0, moved=0, is_activation=False)
    sample = experiment.sample
    roles = experiment.roles[sample.rows]
    depths = _depths(experiment)
    has_depth = is_depth(depths)
    is_reference = roles == CONTROL
    if is_reference.sum() < LEAST_ROWS:
        is_reference = np.ones(len(roles), bool)

    scores = []
    tested_scores = []
    for place in np.flatnonzero(np.isin(sample.genes, roles)):
        values = sample.values[:, place]
        is_usable = has_depth & np.isfinite(values)
        is_perturbed = roles[is_usable] == sample.genes[place]
        rates = values[is_usable] / depths[is_usable]
        perturbed = rates[is_perturbed]
        others = rates[is_reference[is_usable] & ~is_perturbed]
        if not len(perturbed) or not len(others) or np.ptp(np.append(perturbed, others)) == 0:
            continue
        scores.append(_rank_score(perturbed, others))
        if len(perturbed) >= LEAST_PERTURBED_CELLS:
            tested_scores.append(scores[-1])

    most_rise = np.sign(scores).sum() > 0
    surely_rise = sum(scores) > _LEAST_POOLED_SCORE * np.sqrt(len(scores))
    moved = two_sided_p(np.array(tested_scores)) <= KNOCKDOWN_LEVEL
    return OnTarget(len(tested_scores), int(moved.sum()), is_activation=bool(most_rise and surely_rise))
