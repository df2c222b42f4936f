"""Euclidean nearest neighbours, with ties broken uniformly at random."""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._dependence.neighbours_kernels import Tree, build_tree, search
from wellspec_core._random import random_stream

NO_LIMIT = np.iinfo(np.int64).max


def tie_draws(n: int, seed: int) -> Array:
    """One uniform draw per row: of its m tied neighbours in index order, row i takes number floor(m * draws[i])."""
    return random_stream(seed, "ties").random(n)


def shared_tree(points: Array, weights: Array) -> Tree:
    """The tree on the columns that every candidate shares; there may be none."""
    n, columns = points.shape
    # Leaves a few neighbour distances wide keep both the scan and the number of leaves visited short.
    leaf_size = max(32, int(3 * n ** (1 / (columns + 1))))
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
    return search(tree, values.astype(np.float64), weight, order, draws, tree.cells, no_ranks, NO_LIMIT)[1]


def nearest_neighbours(points: Array, draws: Array) -> Array:
    """Every row's nearest other row."""
    # A power of two changes no comparison, and keeps squares of very large or small values in range.
    weight = float(np.ldexp(1.0, -int(np.frexp(np.ptp(points, axis=0).max())[1])))
    tree = shared_tree(points[:, :-1], np.full(points.shape[1] - 1, weight))
    return neighbours_with(tree, points[:, -1], weight, stable_order(points[:, -1]), draws)
