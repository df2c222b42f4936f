"""The conditional dependence coefficient of Azadkia and Chatterjee (2021)."""

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._checks import Array, as_matrix, as_vector, check_rows, check_varies
from wellspec_core._dependence.neighbours import nearest_neighbours, tie_draws

LEAST_ROWS = 3  # with two, each row is the other's neighbour whatever the data
_SAFE_SUM = 2**62  # half the range of int64


class Ranks:
    """A response's ranks, and Q and S in terms of the shortfall `sum(R_i - min(R_i, R_M(i)))`.

    Sums are Python integers: at genome scale they overflow 64 bits.
    """

    def __init__(self, y: Array) -> None:
        n = len(y)
        _, level_of_row, level_sizes = np.unique(y, return_inverse=True, return_counts=True)
        at_most = np.cumsum(level_sizes)  # R, for each distinct value
        at_least = n - at_most + level_sizes  # L
        self.n = n
        self.values = at_most[level_of_row]
        sum_of_squares = _sum_of_squares(np.repeat(at_least, level_sizes))
        self._best_q = n * int(self.values.sum()) - sum_of_squares  # n^3 Q at shortfall 0
        self._s = n * int((level_sizes * at_least).sum()) - sum_of_squares  # n^3 S

    def shortfall(self, neighbours: Array) -> int:
        """How far the ranks exceed their neighbours', in total."""
        excess = self.values - self.values[neighbours]
        return int(np.maximum(excess, 0).sum())

    def score(self, shortfall: int) -> float:
        """T = Q / S."""
        return (self._best_q - self.n * shortfall) / self._s

    def largest_useful_shortfall(self) -> int:
        """The largest shortfall with Q > 0."""
        return (self._best_q - 1) // self.n


def _sum_of_squares(ranks: Array) -> int:
    """Summed in parts that each fit 64 bits."""
    n_parts = len(ranks) ** 3 // _SAFE_SUM + 1
    return sum(int(part.sum()) for part in np.array_split(ranks**2, n_parts))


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

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> z = generator.uniform(-1, 1, 1000)
    >>> print(round(wellspec_core.codec(z**2, z), 1))
    1.0
    """
    response = as_vector(y, "y")
    added = as_matrix(z, "z")
    given = None if x is None else as_matrix(x, "x")
    if given is None:
        check_rows(LEAST_ROWS, y=response, z=added)
    else:
        check_rows(LEAST_ROWS, y=response, z=added, x=given)
    check_varies(response, "y")

    ranks = Ranks(response)
    draws = tie_draws(len(response), seed)
    if given is None:
        return ranks.score(ranks.shortfall(nearest_neighbours(added, draws)))
    before = ranks.shortfall(nearest_neighbours(given, draws))
    after = ranks.shortfall(nearest_neighbours(np.hstack([given, added]), draws))
    if before == 0:
        raise ValueError("x alone determines y, so its dependence on z given x is undefined.")
    return (before - after) / before
