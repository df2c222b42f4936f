"""Do the perturbations move their own genes, and which way? From a sample, before the screen tests it in full."""

from dataclasses import dataclass

import numpy as np

from wellspec._input.depth import as_numbers
from wellspec._input.interpret import Experiment
from wellspec._input.own_genes import own_gene_scores
from wellspec_core.unstable import KNOCKDOWN_LEVEL, LEAST_PERTURBED_CELLS, Array, two_sided_p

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


def sampled_on_target(experiment: Experiment) -> OnTarget:
    """A sample of a large screen has a cell or two of each perturbation, which together still show the direction."""
    if not (experiment.roles >= 0).any():
        return OnTarget(tested=0, moved=0, is_activation=False)
    sample = experiment.sample
    found = own_gene_scores(sample, experiment.roles[sample.rows], _depths(experiment))
    most_rise = np.sign(found.scores).sum() > 0
    moved = two_sided_p(found.scores[found.cells >= LEAST_PERTURBED_CELLS]) <= KNOCKDOWN_LEVEL
    return OnTarget(len(moved), int(moved.sum()), is_activation=bool(most_rise and found.pooled > _LEAST_POOLED_SCORE))
