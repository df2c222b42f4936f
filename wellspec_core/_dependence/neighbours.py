"""Euclidean nearest neighbours, with ties broken uniformly at random."""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._dependence.neighbours_kernels import Tree, build_tree, search
from wellspec_core._random import random_stream

NO_LIMIT = np.iinfo(np.int64).max
_LEAST_LEAF_SIZE = 32  # smaller leaves cost more to visit than to scan
_LEAF_WIDTH = 3  # in neighbour distances; keeps both the scan and the number of leaves visited short


def tie_draws(n: int, seed: int) -> Array:
    """One uniform draw per row: of its m tied neighbours in index order, row i takes number floor(m * draws[i])."""
    return random_stream(seed, "ties").random(n)


def shared_tree(points: Array, weights: Array) -> Tree:
    """The tree on the columns that every candidate shares; there may be none."""
    n_cells, n_columns = points.shape
    cells_per_neighbour_distance = n_cells ** (1 / (n_columns + 1))
    leaf_size = max(_LEAST_LEAF_SIZE, int(_LEAF_WIDTH * cells_per_neighbour_distance))
    return build_tree(np.array(points, np.float64, order="C"), np.array(weights, np.float64), leaf_size)


def stable_order(values: Array) -> Array:
    """Indices by value, equal values by index."""
    order = np.argsort(values)
    ordered = values[order]
    if (ordered[1:] == ordered[:-1]).any():  # The stable sort is several times slower, so only ties pay for it.
        order = np.argsort(values, kind="stable")
    return order.astype(np.int32)


def neighbours_with(tree: Tree, values: Array, weight: float, order: Array, draws: Array) -> Array:
    """Every row's neighbour in the tree's columns and one more."""
    no_ranks = np.zeros(len(values), np.int64)
    _, neighbours = search(tree, values.astype(np.float64), weight, order, draws, tree.cells, no_ranks, NO_LIMIT)
    return neighbours


def nearest_neighbours(points: Array, draws: Array) -> Array:
    """Every row's nearest other row."""
    # A power of two changes no comparison, and keeps squares of very large or small values in range.
    _, exponent = np.frexp(np.ptp(points, axis=0).max())
    weight = float(np.ldexp(1.0, -int(exponent)))
    shared_columns = points[:, :-1]
    last_column = points[:, -1]
    tree = shared_tree(shared_columns, np.full(shared_columns.shape[1], weight))
    return neighbours_with(tree, last_column, weight, stable_order(last_column), draws)
