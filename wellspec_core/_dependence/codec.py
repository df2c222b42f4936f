"""The conditional dependence coefficient of Azadkia and Chatterjee (2021)."""

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._checks import Array, as_matrix, as_vector, check_rows, check_varies
from wellspec_core._dependence.neighbours import nearest_neighbours, tie_draws

LEAST_ROWS = 3


class Ranks:
    """A response's ranks, and Q and S in terms of the shortfall `sum(R_i - min(R_i, R_M(i)))`.

    Sums are Python integers: at genome scale they overflow 64 bits.
    """

    def __init__(self, y: Array) -> None:
        self.n = n = len(y)
        _, level, sizes = np.unique(y, return_inverse=True, return_counts=True)
        at_most = np.cumsum(sizes)
        at_least = n - at_most + sizes
        self.values = at_most[level]
        squares = sum(int(part.sum()) for part in _in_safe_parts(sizes, at_least, n))
        self._best_q = n * int(self.values.sum()) - squares  # n^3 Q at shortfall 0
        self._s = n * int((sizes * at_least).sum()) - squares  # n^3 S

    def shortfall(self, neighbours: Array) -> int:
        """How far the ranks exceed their neighbours', in total."""
        return int(np.maximum(self.values - self.values[neighbours], 0).sum())

    def score(self, shortfall: int) -> float:
        """T = Q / S."""
        return (self._best_q - self.n * shortfall) / self._s

    def largest_useful_shortfall(self) -> int:
        """The largest shortfall with Q > 0."""
        return (self._best_q - 1) // self.n


def _in_safe_parts(sizes: Array, at_least: Array, n: int) -> list[Array]:
    """The terms L_i^2, in parts whose sums fit 64 bits."""
    return np.array_split(np.repeat(at_least, sizes) ** 2, n**3 // 2**62 + 1)


def codec(y: ArrayLike, z: ArrayLike, x: ArrayLike | None = None, *, seed: int = 0) -> float:
    """How much `y` depends on `z`, given `x`: about 0 for independence and 1 for a function.

    Parameters
    ----------
    y
        The response, a vector.
    z, x
        Vectors or matrices with a row per observation. Columns are not rescaled.
    seed
        Breaks ties between equally near neighbours.

    Returns
    -------
    The coefficient T(y, z | x).
    """
    response, added = as_vector(y, "y"), as_matrix(z, "z")
    given = {} if x is None else {"x": as_matrix(x, "x")}
    check_rows(LEAST_ROWS, y=response, z=added, **given)
    check_varies(response, "y")
    ranks, draws = Ranks(response), tie_draws(len(response), seed)
    after = ranks.shortfall(nearest_neighbours(np.hstack([*given.values(), added]), draws))
    if not given:
        return ranks.score(after)
    before = ranks.shortfall(nearest_neighbours(given["x"], draws))
    if before == 0:
        raise ValueError("x alone determines y, so its dependence on z given x is undefined.")
    return (before - after) / before
