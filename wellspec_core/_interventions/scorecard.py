"""Do a list's edges show effects under perturbation more often than matched pairs with no edge?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import sparse, special
from scipy.sparse import csgraph

from wellspec_core._checks import Array
from wellspec_core._interventions.effects import KNOCKDOWN_LEVEL
from wellspec_core._jit import vector_kernel

_PRIOR_SPREAD = 2.0  # of a perturbation's or a gene's log odds; it matters only where there are few pairs
_MOST_SWEEPS = 50
_SETTLED = 1e-2  # log odds
_ROWS_AT_ONCE = 256  # bounds the memory
_CONFIDENCE = 0.95
# The false omission rates.
_OMISSION_LEVEL = 0.05
_LONGEST_PATH = 3


@vector_kernel
def _expected_events(row_odds: Array, column_odds: Array, among: Array) -> tuple[Array, Array]:
    """By rows and by columns: the sums of the rates, and of their variances."""
    by_row, by_column = np.zeros((2, len(row_odds))), np.zeros((2, len(column_odds)), np.float32)
    column_rates, column_variances = by_column[0], by_column[1]
    one = np.float32(1)
    for row in range(len(row_odds)):
        rates = variances = np.float32(0)
        of_row, counted = row_odds[row], among[row]
        for column in range(len(column_odds)):
            odds = of_row * column_odds[column] * np.float32(counted[column])
            rate = odds / (one + odds)
            variance = rate * (one - rate)
            rates += rate
            variances += variance
            column_rates[column] += rate
            column_variances[column] += variance
        by_row[0, row], by_row[1, row] = rates, variances
    return by_row, by_column


def _counts(happened: Array, among: Array) -> tuple[Array, Array]:
    """Of the pairs that are both, by rows and by columns."""
    by_row, by_column = np.zeros(len(among), int), np.zeros(among.shape[1], int)
    for first in range(0, len(among), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        in_rows, in_columns = np.divmod(np.flatnonzero(happened[rows] & among[rows]), among.shape[1])
        by_row += np.bincount(first + in_rows, minlength=len(by_row))
        by_column += np.bincount(in_columns, minlength=len(by_column))
    return by_row, by_column


class _PairOdds:
    """The log odds of an event in a pair, as its perturbation's term plus its gene's: a Rasch model."""

    def __init__(self, happened: Array, among: Array) -> None:
        totals = _counts(happened, among)
        self._centre = special.logit((totals[0].sum() + 0.5) / (np.count_nonzero(among) + 1))
        self._terms = [np.zeros(size, np.float32) for size in among.shape]
        for _ in range(_MOST_SWEEPS):
            largest_step = 0.0
            for side, terms in enumerate(self._terms):
                expected, information = self._sums(among, side)
                gradient = totals[side] - expected - terms / _PRIOR_SPREAD**2
                step = np.clip(gradient / (information + 1 / _PRIOR_SPREAD**2), -1, 1)
                terms += step
                largest_step = max(largest_step, np.abs(step).max(initial=0))
            if largest_step < _SETTLED:
                break

    def _sums(self, among: Array, side: int) -> Array:
        """The expected number of events, and its variance, for each perturbation (side 0) or each gene (side 1)."""
        of_rows, of_columns = np.exp(self._terms[0] + np.float32(self._centre)), np.exp(self._terms[1])
        return _expected_events(of_rows, of_columns, among)[side]

    def rate(self, rows: Array, columns: Array) -> Array:
        return special.expit(self._centre + self._terms[0][rows].astype(float) + self._terms[1][columns])


@dataclass(frozen=True)
class Pairs:
    """Places in the matrices of effects, with the sign predicted for each; NaN where none is."""

    rows: Array
    columns: Array
    signs: Array

    def __getitem__(self, chosen: Array | slice) -> "Pairs":
        return Pairs(self.rows[chosen], self.columns[chosen], self.signs[chosen])

    def __len__(self) -> int:
        return len(self.rows)


class PairOutcomes:
    """What each perturbation did to each gene, in four bytes a pair. No pair is testable until it is recorded."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.testable = np.zeros(shape, bool)
        self.moved = np.zeros(shape, bool)
        self.moved_loosely = np.zeros(shape, bool)  # at CausalBench's level
        self.raised = np.zeros(shape, bool)

    def record(self, rows: slice, log2fc: Array, p_values: Array, testable: Array) -> None:
        """Note the effects of some of the perturbations. `testable` marks the pairs that count."""
        self.testable[rows] = testable
        self.moved[rows] = p_values <= KNOCKDOWN_LEVEL
        self.moved_loosely[rows] = p_values <= _OMISSION_LEVEL
        self.raised[rows] = log2fc > 0


@dataclass(frozen=True)
class Share:
    """A share of some edges, beside what matched pairs give. Intervals need at least two perturbations."""

    count: int
    of: int
    share: float
    interval: list[float] | None
    background: float
    excess_interval: list[float] | None  # of the share less the background


def _clustered_variance(values: Array, clusters: Array) -> float:
    """Of the values' mean, where those of a cluster may depend on each other."""
    sums = np.bincount(clusters, values - values.mean())
    return float(np.square(sums).sum() / len(values) ** 2 * len(sums) / (len(sums) - 1))


def _share(happened: Array, background: Array, perturbations: Array) -> Share:
    """Edges that share a perturbation count for less than independent ones."""
    edges = len(happened)
    share, expected = float(happened.mean()), float(background.mean())
    clusters = np.unique(perturbations, return_inverse=True)[1]
    cluster_count = int(clusters.max()) + 1
    if cluster_count < 2:
        return Share(int(happened.sum()), edges, share, None, expected, None)
    quantile = scipy.stats.t.ppf((1 + _CONFIDENCE) / 2, cluster_count - 1)

    # Wilson's interval, for as many independent edges as would give the same variance.
    variance = _clustered_variance(happened.astype(float), clusters)
    effective = min(share * (1 - share) / variance, edges) if variance > 0 else cluster_count
    pull = quantile**2 / effective
    centre = (share + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    interval = [float(max(centre - reach, 0)), float(min(centre + reach, 1))]

    by_chance = (background * (1 - background)).sum() / edges**2
    margin = quantile * np.sqrt(max(_clustered_variance(happened - background, clusters), by_chance))
    low, high = np.clip([share - margin, share + margin], 0, 1) - expected
    return Share(int(happened.sum()), edges, share, interval, expected, [float(low), float(high)])


class Background:
    """How often pairs with no edge show an effect, given how busy the perturbation is and how easily the gene moves."""

    def __init__(self, outcomes: PairOutcomes, edges: Pairs) -> None:
        self._moved = outcomes.moved
        self._raised = outcomes.raised
        without_edge = outcomes.testable.copy()
        without_edge[edges.rows, edges.columns] = False
        self._moves = _PairOdds(self._moved, without_edge)
        without_edge &= self._moved
        self._rises = _PairOdds(self._raised, without_edge)

    def rate(self, pairs: Pairs) -> Array:
        """For each pair, the chance of an effect with no edge."""
        return self._moves.rate(pairs.rows, pairs.columns)

    def with_effect(self, pairs: Pairs) -> Share | None:
        """The share of the pairs that show an effect."""
        if not len(pairs):
            return None
        return _share(self._moved[pairs.rows, pairs.columns], self.rate(pairs), pairs.rows)

    def with_predicted_sign(self, pairs: Pairs) -> Share | None:
        """Of the pairs that have a predicted sign, the share that show an effect with it."""
        pairs = pairs[np.abs(pairs.signs) > 0]
        if not len(pairs):
            return None
        should_rise = pairs.signs > 0
        as_predicted = self._moved[pairs.rows, pairs.columns] & (self._raised[pairs.rows, pairs.columns] == should_rise)
        rises = self._rises.rate(pairs.rows, pairs.columns)
        return _share(as_predicted, self.rate(pairs) * np.where(should_rise, rises, 1 - rises), pairs.rows)


def _totals(outcomes: PairOutcomes) -> tuple[int, int]:
    """How many pairs are testable, and how many of those show an effect at CausalBench's level."""
    with_effect = 0
    for first in range(0, len(outcomes.testable), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        with_effect += int(np.count_nonzero(outcomes.testable[rows] & outcomes.moved_loosely[rows]))
    return int(np.count_nonzero(outcomes.testable)), with_effect


def false_omission_rate(
    adjacency: sparse.csr_matrix, sources: Array, genes: Array, outcomes: PairOutcomes
) -> float | None:
    """The share of pairs with no path of up to three edges that show an effect at 0.05.

    `sources` and `genes` are the graph's nodes for the rows and columns of the outcomes.

    Returns
    -------
    The share, or None if every pair that is testable has such a path.

    Examples
    --------
    The only edge is from gene 0 to gene 1, and the knockdown of gene 0 also moves one of the other two genes.

    >>> from scipy import sparse
    >>> adjacency = sparse.csr_matrix(([1], ([0], [1])), shape=(4, 4))
    >>> p_values = np.array([[0.001, 0.001, 0.7]])
    >>> outcomes = wellspec_core.PairOutcomes((1, 3))
    >>> outcomes.record(slice(1), np.array([[-1, -1, 0]]), p_values, testable=np.ones((1, 3), bool))
    >>> wellspec_core.false_omission_rate(adjacency, np.array([0]), np.array([1, 2, 3]), outcomes)
    0.5
    """
    adjacency = adjacency.astype(bool)
    omitted, with_effect = _totals(outcomes)
    for first in range(0, len(sources), _ROWS_AT_ONCE):
        reached = adjacency[sources[first : first + _ROWS_AT_ONCE]]
        for _ in range(_LONGEST_PATH - 1):
            reached = reached + reached @ adjacency
        rows, columns = reached[:, genes].nonzero()
        testable = outcomes.testable[first + rows, columns]
        omitted -= int(np.count_nonzero(testable))
        with_effect -= int(np.count_nonzero(testable & outcomes.moved_loosely[first + rows, columns]))
    return with_effect / omitted if omitted else None


def causalbench_omission_rate(
    adjacency: sparse.csr_matrix, sources: Array, genes: Array, outcomes: PairOutcomes
) -> float | None:
    """Like `false_omission_rate`, but a path of any length counts, as by CausalBench's default."""
    _, loop_of_node = csgraph.connected_components(adjacency, connection="strong")
    has_edges = adjacency.getnnz(axis=1)[sources] > 0
    omitted, with_effect = _totals(outcomes)

    # The genes of one loop all reach the same genes.
    for loop in np.unique(loop_of_node[sources[has_edges]]):
        rows = np.flatnonzero(has_edges & (loop_of_node[sources] == loop))
        reached = csgraph.breadth_first_order(adjacency, sources[rows[0]], return_predecessors=False)
        with_path: Any = np.ix_(rows, np.isin(genes, reached))
        omitted -= int(np.count_nonzero(outcomes.testable[with_path]))
        with_effect -= int(np.count_nonzero(outcomes.testable[with_path] & outcomes.moved_loosely[with_path]))
    return with_effect / omitted if omitted else None
