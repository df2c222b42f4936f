"""Every spline column for a few variables, with one Gram matrix that serves all the regressions among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._regression.splines import SplineBasis, interaction_columns, projection, ridge_coefficients

_COVARIATE_KNOTS = 10


@dataclass(frozen=True)
class Covariates:
    """What every regression includes and every test is given. Both have a row per cell and may have no columns."""

    continuous: Array
    indicators: Array

    @classmethod
    def none(cls, n: int) -> "Covariates":
        """No covariates, for `n` cells."""
        return cls(np.empty((n, 0)), np.empty((n, 0)))

    def __getitem__(self, rows: Array | slice) -> "Covariates":
        return Covariates(self.continuous[rows], self.indicators[rows])


class Adjustment:
    """Removes from each gene its trend in the covariates, as fitted in the control cells."""

    def __init__(self, controls: Covariates) -> None:
        self._bases = [SplineBasis(values, 5) for values in controls.continuous.T]
        design = self._columns(controls)
        self._means = design.mean(axis=0)
        self._design = design - self._means
        self._solver = np.linalg.pinv(self._design, 1e-8)

    def _columns(self, covariates: Covariates) -> Array:
        splines = [part for basis, v in zip(self._bases, covariates.continuous.T, strict=True) for part in basis(v)]
        return np.hstack([covariates.indicators, *splines])

    def of_controls(self, values: Array) -> Array:
        """The controls' values, cells by genes, less their trends. Means are kept."""
        return values - self._design @ (self._solver @ values)

    def of_others(self, values: Array, covariates: Covariates, control_values: Array) -> Array:
        """Other cells' values less the controls' trends."""
        return values - (self._columns(covariates) - self._means) @ (self._solver @ control_values)


class Design:
    """Splines of the variables and covariates, and coarse terms for each pair that involves a variable."""

    def __init__(self, variables: Array, covariates: Covariates) -> None:
        self.n, count = variables.shape
        self._variables = variables
        self._bases = [SplineBasis(values) for values in variables.T]
        bases = [*self._bases, *(SplineBasis(values, _COVARIATE_KNOTS) for values in covariates.continuous.T)]
        # Each block: the variables that it needs, whether it is penalised, and its columns.
        blocks: list[tuple[set[int], bool, Array]] = [(set(), False, covariates.indicators)]
        linear = []
        for index, values in enumerate(np.hstack([variables, covariates.continuous]).T):
            needs = {index} if index < count else set()
            straight, curved = bases[index](values)
            blocks += [(needs, False, straight), (needs, True, curved)]
            linear.append((needs, straight[:, 0]))
        blocks += [(a | b, True, interaction_columns(u, v)) for (a, u), (b, v) in combinations(linear, 2) if a | b]
        self._needs = [needs for needs, _, _ in blocks]
        self._block_of = np.repeat(np.arange(len(blocks)), [block.shape[1] for _, _, block in blocks])
        self._groups = self._block_of * np.array([penalised for _, penalised, _ in blocks])[self._block_of]
        self._rows = np.empty((len(self._block_of), self.n))
        np.concatenate([block.T for _, _, block in blocks], out=self._rows)
        self._rows -= self._rows.mean(axis=1, keepdims=True)
        self._gram = self._rows @ self._rows.T

    def _columns(self, among: Sequence[int]) -> Array:
        return np.flatnonzero(np.array([needs.issubset(among) for needs in self._needs])[self._block_of])

    def fit(self, response: Array, predictors: Sequence[int]) -> tuple[Array, Array]:
        """The fitted values and the coefficients of the penalised regression on those variables."""
        columns, centred = self._columns(predictors), response - response.mean()
        coefficients = np.zeros(len(self._rows))
        gram, cross = self._gram[np.ix_(columns, columns)], (self._rows @ centred)[columns]
        coefficients[columns] = ridge_coefficients(gram, cross, centred @ centred, self.n, self._groups[columns])
        return coefficients @ self._rows + response.mean(), coefficients

    def wobble(self, variable: int, steps: Array) -> tuple[Array, Array]:
        """Which coefficients are the variable's own, and half the change in their columns from -steps to +steps."""
        basis, values = self._bases[variable], self._variables[:, variable]
        own = np.flatnonzero((self._block_of - 1) // 2 == variable)
        return own, (np.hstack(basis(values + steps)) - np.hstack(basis(values - steps))) / 2

    def explained(self, features: Array, given: Sequence[int]) -> Array:
        """The regression of each row of `features` on the given variables and the covariates."""
        columns, means = self._columns(given), features.mean(axis=1, keepdims=True)
        if not len(columns):
            return np.broadcast_to(means, features.shape)
        rows = self._rows[columns]
        return projection(self._gram[np.ix_(columns, columns)], rows @ features.T, self.n).T @ rows + means
