"""Feature ordering by conditional independence (Azadkia and Chatterjee 2021)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._checks import Array, as_matrix, check_rows, regression_inputs
from wellspec_core._dependence.codec import LEAST_ROWS, Ranks
from wellspec_core._dependence.foci_kernels import bound_shortfalls, shortfalls_of_neighbours
from wellspec_core._dependence.neighbours import neighbours_with, shared_tree, stable_order, tie_draws
from wellspec_core._dependence.neighbours_kernels import Tree, search

_LEAST_CANDIDATES_TO_BOUND = 8  # fewer do not fill a register, and are searched exactly
_TILE = 640  # candidates walked together: their rows for one list stay in the processor's cache
_REGISTER_WIDTH = 8  # float32 values in a SIMD register
_FLOAT32_EXACT_BELOW = 2**24  # the bounds hold ranks as float32
_LONGEST_LIST_FACTOR = 11  # a longer list costs more to walk than the exact searches that it saves


@dataclass(frozen=True)
class FociResult:
    """`selected` holds column indices in the order chosen, and `scores` the value of Q / S after each."""

    selected: Array
    scores: Array


class Candidates:
    """Candidate columns with all the work that does not depend on the response.

    `columns` has one row per candidate; float32 is kept as it is, to halve the memory.
    """

    def __init__(self, columns: Array, seed: int) -> None:
        self._columns = columns
        n_candidates, n_cells = columns.shape
        self._draws = tie_draws(n_cells, seed)
        self._weights = np.zeros(n_candidates)  # 1 / standard deviation; 0 marks a constant column
        self._orders = np.empty((n_candidates, n_cells), np.int32)
        self._first_neighbours = np.zeros((n_candidates, n_cells), np.int32)
        empty_tree = shared_tree(np.empty((n_cells, 0)), np.empty(0))
        for candidate, column in enumerate(columns):
            extent = float(column.max()) - float(column.min())
            if extent > 0:
                # Dividing by the extent first keeps the squares of extreme values in range.
                spread = np.std(column.astype(np.float64) / extent) * extent
                weight = 1 / spread
                order = stable_order(column)
                self._weights[candidate] = weight
                self._orders[candidate] = order
                self._first_neighbours[candidate] = neighbours_with(empty_tree, column, weight, order, self._draws)

    @cached_property
    def _tiles(self) -> list[tuple[Array, Array]]:
        """Each tile's candidates, and their standardised float32 values, cells by candidates, in whole registers."""
        n_candidates, n_cells = self._columns.shape
        tiles = []
        for candidates in np.array_split(np.arange(n_candidates), math.ceil(n_candidates / _TILE)):
            padded_width = math.ceil(len(candidates) / _REGISTER_WIDTH) * _REGISTER_WIDTH
            scaled = np.zeros((n_cells, padded_width), np.float32)
            for place, candidate in enumerate(candidates):
                column = self._columns[candidate].astype(np.float64)
                scaled[:, place] = (column - column.mean()) * self._weights[candidate]
            tiles.append((candidates, scaled))
        return tiles

    def select(self, y: Array, exclude: int | None = None) -> FociResult:
        """FOCI for `y` on every candidate but `exclude`. A constant `y` selects nothing."""
        ranks = Ranks(y)
        eligible = self._weights > 0
        if exclude is not None:
            eligible[exclude] = False
        # A cell with the least response cannot outrank its neighbour, so a sparse target's zeros need no search.
        can_fall_short = ranks.values > ranks.values.min()
        selected: list[int] = []
        scores: list[float] = []
        limit = ranks.largest_useful_shortfall()
        while eligible.any() and can_fall_short.any() and limit >= 0:
            if selected:
                best, shortfall = self._next_step(selected, eligible, ranks.values, can_fall_short, limit)
            else:
                best, shortfall = self._first_step(eligible, ranks.values, can_fall_short)
            if shortfall > limit:
                break
            selected.append(best)
            scores.append(ranks.score(shortfall))
            eligible[best] = False
            limit = shortfall - 1
        return FociResult(np.array(selected, np.intp), np.array(scores))

    def blanket(self, target: int) -> FociResult:
        """FOCI for one of the columns on all the others."""
        return self.select(self._columns[target], exclude=target)

    def _first_step(self, eligible: Array, ranks: Array, can_fall_short: Array) -> tuple[int, int]:
        """The candidate with the least shortfall on its own, and that shortfall."""
        shortfalls = shortfalls_of_neighbours(self._first_neighbours, np.flatnonzero(can_fall_short), ranks)
        candidates = np.flatnonzero(eligible)
        best = int(candidates[shortfalls[candidates].argmin()])
        return best, int(shortfalls[best])

    def _next_step(
        self, selected: list[int], eligible: Array, ranks: Array, can_fall_short: Array, limit: int
    ) -> tuple[int, int]:
        """The candidate with the least shortfall, if that is at most `limit`, by branch and bound."""
        tree = shared_tree(self._columns[selected].T, self._weights[selected])
        queries = tree.cells[can_fall_short[tree.cells]]
        # High ranks fall short the most, so taking them first ends a hopeless search soonest.
        quartile = 4 * (ranks[queries] - 1) // len(ranks)
        highest_first = np.argsort((3 - quartile).astype(np.int8), kind="stable")
        best = -1
        least_shortfall = limit + 1
        for candidates, bounds, still_open in self._bounds(tree, queries, ranks):
            for place in np.argsort(bounds, kind="stable"):
                candidate = int(candidates[place])
                bound = int(bounds[place])
                allowed = least_shortfall if candidate < best else least_shortfall - 1  # the lowest index wins a tie
                if not eligible[candidate] or bound > allowed:
                    continue
                is_open = still_open[place][highest_first]
                open_queries = queries[highest_first[is_open]]
                shortfall = bound + self._exact_shortfall(tree, candidate, open_queries, ranks, allowed - bound)
                if shortfall <= allowed:
                    best = candidate
                    least_shortfall = shortfall
        return best, least_shortfall

    def _exact_shortfall(self, tree: Tree, candidate: int, queries: Array, ranks: Array, limit: int) -> int:
        """The queries' shortfall with the candidate added, or some number above `limit` if it passes that."""
        values = self._columns[candidate].astype(np.float64)
        weight = self._weights[candidate]
        order = self._orders[candidate]
        shortfall, _ = search(tree, values, weight, order, self._draws, queries, ranks, limit)
        return shortfall

    def _bounds(self, tree: Tree, queries: Array, ranks: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Per tile: the candidates, lower bounds on their shortfalls, and the queries left out of those bounds."""
        n_candidates, n_cells = self._columns.shape
        if n_candidates < _LEAST_CANDIDATES_TO_BOUND or n_cells >= _FLOAT32_EXACT_BELOW:
            all_open = np.ones((n_candidates, len(queries)), bool)
            yield np.arange(n_candidates), np.zeros(n_candidates, np.int64), all_open
            return
        # The cells nearer in d columns than the neighbour is in d + 1 number about n^(1 / (d + 1)).
        n_shared = len(tree.weights)
        nearer_cells = n_cells ** (1 / (n_shared + 1))
        list_factor = min(3 * n_shared - 0.5, _LONGEST_LIST_FACTOR)
        list_length = int(list_factor * nearer_cells)
        for candidates, scaled in self._tiles:
            bounds, still_open = bound_shortfalls(tree, scaled, queries, ranks, list_length)
            yield candidates, bounds[: len(candidates)], still_open.T


def foci(y: ArrayLike, x: ArrayLike, *, seed: int = 0) -> FociResult:
    """Choose, one at a time, the columns of `x` that raise the dependence of `y` on those chosen the most.

    Parameters
    ----------
    y
        The response, a vector.
    x
        Candidates, one per column. They are standardised; a constant one is never chosen.
    seed
        Breaks ties between equally near neighbours.

    Returns
    -------
    selected
        Column indices in the order chosen.
    scores
        The dependence coefficient after each choice.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> x = generator.normal(size=(500, 5))
    >>> print(*sorted(wellspec_core.foci(x[:, 1] * x[:, 3] + x[:, 1], x).selected))
    1 3
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    return Candidates(np.ascontiguousarray(predictors.T), seed).select(response)


def markov_blankets(x: ArrayLike, *, seed: int = 0) -> list[FociResult]:
    """Run `foci` for every column of `x` on all the others.

    Returns
    -------
    One result per column, with `selected` in the indices of `x`. A constant column selects nothing.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> cause, noise, unrelated = generator.normal(size=(3, 500))
    >>> blankets = wellspec_core.markov_blankets(np.column_stack([cause, cause + noise / 4, unrelated]))
    >>> print(blankets[0].selected[0], blankets[1].selected[0])
    1 0
    """
    matrix = as_matrix(x, "x")
    check_rows(LEAST_ROWS, x=matrix)
    candidates = Candidates(np.ascontiguousarray(matrix.T), seed)
    return [candidates.blanket(target) for target in range(matrix.shape[1])]
