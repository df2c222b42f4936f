"""Every spline column for a few variables, with one Gram matrix that serves all the regressions among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from wellspec_core._checks import Array
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.splines import SplineBasis, interaction_columns, projection, ridge_coefficients

_COVARIATE_KNOTS = 10  # fewer than a gene gets, since the main trends were removed before


@dataclass(frozen=True)
class _Block:
    """Columns that enter a regression together, whenever all the variables in `needs` are among its predictors."""

    needs: frozenset[int]
    penalised: bool
    columns: Array


class Design:
    """Splines of the variables and covariates, and coarse terms for each pair that involves a variable.

    The factor with the most levels gets no columns. Everything is centred within its levels, which fits the same.
    """

    def __init__(self, variables: Array, covariates: Covariates) -> None:
        self.n = len(variables)
        self._variables = variables
        self._bases = [SplineBasis(values) for values in variables.T]
        sizes = [len(np.unique(codes)) for codes in covariates.levels.T]
        largest = np.argsort(sizes)[-1:]
        codes = covariates.levels[:, largest[0]] if sizes else np.zeros(self.n, int)
        _, self._level, level_sizes = np.unique(codes, return_inverse=True, return_counts=True)
        self._averaging = sparse.csr_matrix((1 / level_sizes[self._level], (self._level, np.arange(self.n))))
        blocks = self._blocks(replace(covariates, levels=np.delete(covariates.levels, largest, axis=1)))
        widths = [block.columns.shape[1] for block in blocks]
        penalised = np.array([block.penalised for block in blocks])
        self._needs = [block.needs for block in blocks]
        self._block_of = np.repeat(np.arange(len(blocks)), widths)
        self._groups = np.where(penalised[self._block_of], self._block_of, 0)
        self._rows = np.empty((sum(widths), self.n))
        np.concatenate([block.columns.T for block in blocks], out=self._rows)
        self._rows -= self._level_means(self._rows)
        self._gram = self._rows @ self._rows.T

    def _level_means(self, rows: Array) -> Array:
        """For each row of values, each cell's level's mean."""
        return (self._averaging @ rows.T).T[..., self._level]

    def _blocks(self, covariates: Covariates) -> list[_Block]:
        """The indicators; a straight and a curved block for each variable, then for each covariate; the pairs."""
        covariate_bases = [SplineBasis(values, _COVARIATE_KNOTS) for values in covariates.continuous.T]
        bases = self._bases + covariate_bases
        blocks = [_Block(frozenset(), False, covariates.indicators)]
        straight_blocks = []
        for index, values in enumerate(np.hstack([self._variables, covariates.continuous]).T):
            is_variable = index < len(self._bases)
            needs = frozenset([index] if is_variable else [])
            straight, curved = bases[index](values)
            straight_blocks.append(_Block(needs, False, straight))
            blocks += [straight_blocks[-1], _Block(needs, True, curved)]
        for one, other in combinations(straight_blocks, 2):
            needs = one.needs | other.needs
            if needs:
                blocks.append(_Block(needs, True, interaction_columns(one.columns[:, 0], other.columns[:, 0])))
        return blocks

    def _columns(self, among: Sequence[int]) -> Array:
        block_is_used = np.array([needs.issubset(among) for needs in self._needs])
        return np.flatnonzero(block_is_used[self._block_of])

    def fit(self, response: Array, predictors: Sequence[int]) -> tuple[Array, Array]:
        """The fitted values and the coefficients of the penalised regression on those variables."""
        columns = self._columns(predictors)
        means = self._level_means(response)
        centred = response - means
        gram = self._gram[np.ix_(columns, columns)]
        cross = (self._rows @ centred)[columns]
        free_cells = self.n - self._averaging.shape[0] + 1
        coefficients = np.zeros(len(self._rows))
        coefficients[columns] = ridge_coefficients(gram, cross, centred @ centred, free_cells, self._groups[columns])
        return coefficients @ self._rows + means, coefficients

    def wobble(self, variable: int, steps: Array) -> tuple[Array, Array]:
        """Which coefficients are the variable's own, and half the change in their columns from -steps to +steps."""
        basis = self._bases[variable]
        values = self._variables[:, variable]
        straight_block = 2 * variable + 1
        coefficients = np.flatnonzero(np.isin(self._block_of, [straight_block, straight_block + 1]))
        above = np.hstack(basis(values + steps))
        below = np.hstack(basis(values - steps))
        return coefficients, (above - below) / 2

    def explained(self, features: Array, given: Sequence[int]) -> Array:
        """The regression of each row of `features` on the given variables and the covariates."""
        columns = self._columns(given)
        means = self._level_means(features)
        if not len(columns):
            return means
        rows = self._rows[columns]
        coefficients = projection(self._gram[np.ix_(columns, columns)], rows @ features.T, self.n)
        return coefficients.T @ rows + means
