"""Depth, batch and the like, and each gene's trend in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from wellspec_core._checks import Array, as_matrix, as_vector, check_rows
from wellspec_core._regression.splines import SplineBasis

_TREND_KNOTS = 5  # trends in depth are gentle
_CELLS_AT_ONCE = 2**16  # building a design takes several times the memory of the result
_RANK_TOLERANCE = 1e-11  # the levels of each factor add up to the constant, and covariates may repeat each other


@dataclass(frozen=True)
class Covariates:
    """What every regression includes and every test is given. `Covariates.of` makes one.

    Each has a row per cell. `continuous` columns, the log depth among them, are fitted as curves. `levels` has a column
    of whole numbers for each factor, such as the batch. Counts are expected to be in proportion to `depth`.
    """

    continuous: Array
    levels: Array
    depth: Array

    @classmethod
    def none(cls, n: int) -> "Covariates":
        """No covariates, for `n` cells."""
        return cls(np.empty((n, 0)), np.empty((n, 0), int), np.ones(n))

    @classmethod
    def of(
        cls, *, depth: ArrayLike | None = None, factors: Sequence[ArrayLike] = (), continuous: Sequence[ArrayLike] = ()
    ) -> "Covariates":
        """From each cell's total count, columns of labels such as the batch, and columns of numbers."""
        numbers = [as_matrix(column, "A continuous covariate") for column in continuous]
        codes = [np.unique(np.asarray(column), return_inverse=True)[1].reshape(-1, 1) for column in factors]
        totals = None if depth is None else as_vector(depth, "depth")
        if totals is not None:
            if totals.min() <= 0:
                raise ValueError("depth must be positive; leave out the cells that have no counts.")
            numbers.insert(0, np.log(totals)[:, None])
        columns = numbers + codes
        if not columns:
            raise ValueError("Give a depth, a factor or a continuous covariate.")
        check_rows(1, **{f"covariate {place + 1}": column for place, column in enumerate(columns)})
        empty = cls.none(len(columns[0]))
        exposure = empty.depth if totals is None else totals
        return cls(np.hstack([empty.continuous, *numbers]), np.hstack([empty.levels, *codes]), exposure)

    def __getitem__(self, rows: Array | slice) -> "Covariates":
        return Covariates(self.continuous[rows], self.levels[rows], self.depth[rows])

    def with_depth(self, depth: Array) -> "Covariates":
        """The same, with another depth, in any continuous column that holds its log too."""
        continuous = self.continuous.copy()
        for column in continuous.T:
            if np.allclose(column, np.log(self.depth)):
                column[:] = np.log(depth)
        return Covariates(continuous, self.levels, depth)

    @cached_property
    def indicators(self) -> Array:
        """A column of 0 and 1 for each level of each factor but its first."""
        columns = [codes[:, None] == np.unique(codes)[1:] for codes in self.levels.T]
        return np.hstack([np.empty((len(self.depth), 0)), *columns])

    @cached_property
    def trends(self) -> "Trends":
        """The trends for which these are the control cells' covariates."""
        return Trends(self)


class Trends:
    """Fits many genes' trends in the control cells at once. Its design is sparse, so many batches cost little."""

    def __init__(self, controls: Covariates) -> None:
        self._bases = [SplineBasis(values, _TREND_KNOTS) for values in controls.continuous.T]
        self._levels = [np.unique(codes) for codes in controls.levels.T]
        self._depth = controls.depth
        self.design = self.design_of(controls)
        self._inverse = self._inverse_gram(np.ones(len(controls.depth)))
        #: Times a gene's variance per unit of depth, this is the covariance of its `rate_coefficients`.
        self.rate_inverse = self._inverse_gram(controls.depth)

    def _inverse_gram(self, weights: Array) -> Array:
        gram = self.design.T @ self.design.multiply(weights[:, None])
        return np.linalg.pinv(gram.toarray(), _RANK_TOLERANCE, hermitian=True)

    def covers(self, covariates: Covariates) -> Array:
        """Which cells have only levels that some controls have too."""
        covered = np.ones(len(covariates.depth), bool)
        for known, codes in zip(self._levels, covariates.levels.T, strict=True):
            covered &= np.isin(codes, known)
        return covered

    def design_of(self, covariates: Covariates) -> sparse.csr_matrix:
        """Cells by columns: a constant, the splines, and an indicator for each of the controls' levels."""
        firsts = range(0, max(len(covariates.depth), 1), _CELLS_AT_ONCE)
        parts = [self._design_rows(covariates[first : first + _CELLS_AT_ONCE]) for first in firsts]
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, "csr")

    def _design_rows(self, covariates: Covariates) -> sparse.csr_matrix:
        cells = len(covariates.depth)
        blocks = [np.ones((cells, 1))]
        for basis, values in zip(self._bases, covariates.continuous.T, strict=True):
            blocks += basis(values)
        sparse_blocks = [sparse.csr_matrix(np.hstack(blocks))]
        for known, codes in zip(self._levels, covariates.levels.T, strict=True):
            rows = np.flatnonzero(np.isin(codes, known))
            places = rows, np.searchsorted(known, codes[rows])
            sparse_blocks.append(sparse.csr_matrix((np.ones(len(rows)), places), shape=(cells, len(known))))
        return sparse.hstack(sparse_blocks, "csr")

    def coefficients(self, values: Array) -> Array:
        """Of the least-squares trends in the controls' values, cells by genes."""
        return self._inverse @ (self.design.T @ values)

    def removed_from(self, values: Array) -> Array:
        """The controls' values less their trends. Means are kept."""
        return values - self.design @ self.coefficients(values) + values.mean(axis=0)

    def rate_coefficients(self, counts: Array) -> Array:
        """Of the trends in the controls' counts per unit of depth, each cell weighted by its depth."""
        return self.rate_inverse @ (self.design.T @ counts)

    def expected_counts(self, counts: Array) -> Array:
        """What the covariates lead one to expect of one gene's counts in the controls."""
        return self._depth * (self.design @ self.rate_coefficients(counts))
