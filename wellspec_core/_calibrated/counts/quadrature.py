"""The normal scores at which a cell's hidden predictors are tried, and their weights."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from wellspec_core._checks import Array
from wellspec_core._random import random_stream

# One predictor's nodes are evenly spaced. Where its count says little of its rate they must lie close, or a steep curve
# would step over the target's noise, and the true direction would seem to fit worse than the reverse.
_NODES_FOR_PRECISE, _NODES_FOR_NOISY = 9, 21
_PRECISE_RELIABILITY = 0.8
_WIDEST_SCORE = 3.2
NODES_FOR_SEVERAL = 32
_HYPERCUBES = 512  # which the cells share at random
_ORDERS_TRIED = 50


@dataclass(frozen=True)
class NodeScores:
    """The normal scores of each cell's nodes. Many cells share a row of `patterns`."""

    patterns: Array
    pattern_of_cell: Array

    def of(self, cells: Array) -> Array:
        """Those cells by nodes."""
        return self.patterns[self.pattern_of_cell[cells]]

    def levels(self) -> Array:
        """Cells by nodes: the share of a normal law that lies below each score."""
        return ndtr(self.patterns).astype(np.float32)[self.pattern_of_cell]


def nodes_for_one(reliability: float, cells: int) -> tuple[NodeScores, Array]:
    """The scores, and cells-by-nodes weights, for one predictor of that reliability."""
    count = _NODES_FOR_PRECISE if reliability >= _PRECISE_RELIABILITY else _NODES_FOR_NOISY
    scores = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, count)
    masses = np.exp(-(scores**2) / 2)
    weights = np.tile((masses / masses.sum()).astype(np.float32), (cells, 1))
    return NodeScores(scores[None].astype(np.float32), np.zeros(cells, np.intp)), weights


@cache
def _half_sides(position: int) -> Array:
    """Of each hypercube, the first half of its side for the predictor at that position."""
    half = NODES_FOR_SEVERAL // 2
    levels = ndtri((np.arange(half) + 0.5) / NODES_FOR_SEVERAL)
    levels /= np.sqrt(np.mean(levels**2))
    generator = random_stream(0, "hypercubes", position)
    orders = generator.permuted(np.tile(levels, (_HYPERCUBES, _ORDERS_TRIED, 1)), axis=2)
    orders *= generator.choice([-1, 1], orders.shape)
    overlaps = np.zeros((_HYPERCUBES, _ORDERS_TRIED))
    for earlier in range(position):
        overlaps += np.einsum("con,cn->co", orders, _half_sides(earlier)) ** 2
    return orders[np.arange(_HYPERCUBES), overlaps.argmin(axis=1)].astype(np.float32)


def nodes_for_several(position: int, cells: int, seed: int) -> NodeScores:
    """The scores, all of equal weight, for the predictor at that position in a model.

    A cell's nodes are a Latin hypercube that is symmetric about 0 and whose sides are nearly uncorrelated. A chance
    correlation would widen or narrow the sum of the curves, which the tests would take for a change in the noise.
    """
    hypercube_of_cell = random_stream(seed, "nodes").integers(_HYPERCUBES, size=cells)
    half_sides = _half_sides(position)
    return NodeScores(np.hstack([half_sides, -half_sides]), hypercube_of_cell)
