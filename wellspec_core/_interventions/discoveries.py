"""P-values and q-values of many perturbations' effects."""

from collections import defaultdict

import numpy as np
import scipy

from wellspec_core._checks import Array
from wellspec_core._interventions.effects import two_sided_p

#: A p-value too small for a float is written as this, since 0 would claim certainty.
SMALLEST_P = 1e-300
MOVED_LEVEL = 0.05  # the false discovery rate among the genes that one perturbation is said to move


def p_values_of(z: Array) -> Array:
    """Of normal scores; never 0."""
    return np.maximum(two_sided_p(z), SMALLEST_P)


def q_values_of(z: Array) -> Array:
    """Benjamini-Hochberg within each perturbation, so that a strong one lends no discoveries to the others."""
    p_values = p_values_of(z)
    q_values = np.full(z.shape, np.nan)
    # SciPy takes no NaN, and is slow to call. So the perturbations in which the same genes were tested go together.
    is_tested = ~np.isnan(z)
    rows_by_genes = defaultdict(list)
    for row in np.flatnonzero(is_tested.any(axis=1)):
        rows_by_genes[is_tested[row].tobytes()].append(row)
    for rows in rows_by_genes.values():
        tested = np.ix_(rows, is_tested[rows[0]])
        q_values[tested] = scipy.stats.false_discovery_control(p_values[tested], axis=1)
    return q_values


def q_values_apart_from_own_genes(z: Array, own: tuple[Array, Array]) -> Array:
    """A knockdown's own gene is a sure discovery, which would double the threshold for the next.

    So it is left out of the other genes' family. Its own q-value counts every gene as a trial.
    """
    others = z.copy()
    others[own] = np.nan
    q_values = q_values_of(others)
    trials = np.count_nonzero(~np.isnan(z), axis=1)[own[0]]
    q_values[own] = np.minimum(p_values_of(z[own]) * trials, 1)
    return q_values
