"""Depth, batch and the like, and removing their trends from genes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._regression.splines import SplineBasis

_TREND_KNOTS = 5  # trends in depth are gentle
_RANK_TOLERANCE = 1e-8  # covariates may repeat each other


@dataclass(frozen=True)
class Covariates:
    """What every regression includes and every test is given.

    Both have a row per cell and may have no columns. `continuous` columns, such as the log depth, are fitted as
    curves. `indicators` are 0 or 1, with a column for each level of a factor but the first.
    """

    continuous: Array
    indicators: Array

    @classmethod
    def none(cls, n: int) -> "Covariates":
        """No covariates, for `n` cells."""
        return cls(np.empty((n, 0)), np.empty((n, 0)))

    @cached_property
    def adjustment(self) -> "Adjustment":
        """The adjustment for which these are the control cells' covariates."""
        return Adjustment(self)


class Adjustment:
    """Removes from each gene its trend in the covariates, as fitted in the control cells."""

    def __init__(self, controls: Covariates) -> None:
        self._bases = [SplineBasis(values, _TREND_KNOTS) for values in controls.continuous.T]
        design = self._columns(controls)
        self._means = design.mean(axis=0)
        self._design = design - self._means
        self._solver = np.linalg.pinv(self._design, _RANK_TOLERANCE)

    def _columns(self, covariates: Covariates) -> Array:
        blocks = [covariates.indicators]
        for basis, values in zip(self._bases, covariates.continuous.T, strict=True):
            blocks += basis(values)
        return np.hstack(blocks)

    def of_controls(self, values: Array) -> Array:
        """The controls' values, cells by genes, less their trends. Means are kept."""
        coefficients = self._solver @ values
        return values - self._design @ coefficients

    def of_others(self, values: Array, covariates: Covariates, control_values: Array) -> Array:
        """Other cells' values less the controls' trends."""
        coefficients = self._solver @ control_values
        design = self._columns(covariates) - self._means
        return values - design @ coefficients
