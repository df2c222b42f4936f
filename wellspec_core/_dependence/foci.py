"""Feature ordering by conditional independence (Azadkia and Chatterjee 2021)."""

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

_LEAST_CANDIDATES_TO_BOUND = 8
_TILE = 640  # candidates walked together: their rows for one list stay in the processor's cache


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
        count, n = columns.shape
        self._draws = tie_draws(n, seed)
        self._weights = np.zeros(count)
        self._orders, self._first_neighbours = np.empty((count, n), np.int32), np.zeros((count, n), np.int32)
        no_columns = shared_tree(np.empty((n, 0)), np.empty(0))
        for index, column in enumerate(columns):
            if (extent := float(column.max()) - float(column.min())) > 0:
                self._weights[index] = weight = 1 / (np.std(column.astype(np.float64) / extent) * extent)
                self._orders[index] = order = stable_order(column)
                self._first_neighbours[index] = neighbours_with(no_columns, column, weight, order, self._draws)

    @cached_property
    def _tiles(self) -> list[tuple[Array, Array]]:
        """Standardised float32 values, cells by candidates, padded to whole SIMD registers."""
        tiles = []
        for indices in np.array_split(np.arange(len(self._columns)), -(-len(self._columns) // _TILE)):
            scaled = np.zeros((self._columns.shape[1], -(-len(indices) // 8) * 8), np.float32)
            for at, index in enumerate(indices):
                column = self._columns[index].astype(np.float64)
                scaled[:, at] = (column - column.mean()) * self._weights[index]
            tiles.append((indices, scaled))
        return tiles

    def select(self, y: Array, exclude: int | None = None) -> FociResult:
        """FOCI for `y` on every candidate but `exclude`. A constant `y` selects nothing."""
        ranks = Ranks(y)
        eligible = self._weights > 0
        if exclude is not None:
            eligible[exclude] = False
        # A cell with the least response cannot outrank its neighbour, so a sparse target's zeros need no search.
        matters = ranks.values > ranks.values.min()
        selected: list[int] = []
        scores: list[float] = []
        limit = ranks.largest_useful_shortfall()
        while eligible.any() and matters.any() and limit >= 0:
            if selected:
                best, shortfall = self._next_step(selected, eligible, ranks.values, matters, limit)
            else:
                shortfalls = shortfalls_of_neighbours(self._first_neighbours, np.flatnonzero(matters), ranks.values)
                best = int(np.flatnonzero(eligible)[shortfalls[eligible].argmin()])
                shortfall = int(shortfalls[best])
            if shortfall > limit:
                break
            selected.append(best)
            scores.append(ranks.score(shortfall))
            eligible[best], limit = False, shortfall - 1
        return FociResult(np.array(selected, np.intp), np.array(scores))

    def blanket(self, target: int) -> FociResult:
        """FOCI for one of the columns on all the others."""
        return self.select(self._columns[target], exclude=target)

    def _next_step(
        self, selected: list[int], eligible: Array, ranks: Array, matters: Array, limit: int
    ) -> tuple[int, int]:
        """The candidate with the least shortfall, if that is at most `limit`, by branch and bound."""
        tree = shared_tree(self._columns[selected].T, self._weights[selected])
        queries = tree.cells[matters[tree.cells]]
        by_rank = np.argsort((3 - 4 * (ranks[queries] - 1) // len(ranks)).astype(np.int8), kind="stable")
        best, least = -1, limit + 1
        for indices, bounds, still_open in self._bounds(tree, queries, ranks):
            for at in np.argsort(bounds, kind="stable"):
                index, bound = int(indices[at]), int(bounds[at])
                allowed = least if index < best else least - 1  # the lowest index wins a tie
                if eligible[index] and bound <= allowed:
                    # High ranks fall short the most, so taking them first ends a hopeless search soonest.
                    left = queries[by_rank[still_open[at][by_rank]]]
                    rest, _ = search(
                        tree, self._columns[index].astype(np.float64), self._weights[index], self._orders[index],
                        self._draws, left, ranks, allowed - bound,
                    )  # fmt: skip
                    if bound + rest <= allowed:
                        best, least = index, bound + rest
        return best, least

    def _bounds(self, tree: Tree, queries: Array, ranks: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Per tile: the candidates, lower bounds on their shortfalls, and the queries left out of those bounds."""
        count, n = self._columns.shape
        if count < _LEAST_CANDIDATES_TO_BOUND or n >= 2**24:
            yield np.arange(count), np.zeros(count, np.int64), np.ones((count, len(queries)), bool)
            return
        # The cells nearer in d columns than the neighbour is in d + 1 number about n^(1 / (d + 1)).
        shared = len(tree.weights)
        wanted = int(min(3 * shared - 0.5, 11) * n ** (1 / (shared + 1)))
        for indices, scaled in self._tiles:
            bounds, still_open = bound_shortfalls(tree, scaled, queries, ranks, wanted)
            yield indices, bounds[: len(indices)], still_open.T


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
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    return Candidates(np.ascontiguousarray(predictors.T), seed).select(response)


def markov_blankets(x: ArrayLike, *, seed: int = 0) -> list[FociResult]:
    """Run `foci` for every column of `x` on all the others.

    Returns
    -------
    One result per column, with `selected` in the indices of `x`. A constant column selects nothing.
    """
    matrix = as_matrix(x, "x")
    check_rows(LEAST_ROWS, x=matrix)
    candidates = Candidates(np.ascontiguousarray(matrix.T), seed)
    return [candidates.blanket(target) for target in range(matrix.shape[1])]
