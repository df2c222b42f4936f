"""Penalised regression splines, written as groups of ridge columns whose penalties the data choose."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.special import ndtr

from wellspec_core._checks import Array
from wellspec_core._regression.regressor import Predictor, Regressor


class SplineBasis:
    """A variable's linear column, then cubic splines whose coefficients are the changes of slope.

    Shrinking those coefficients leads to a straight line. Beyond the observed range the curve continues straight.
    """

    def __init__(self, values: Array, knots: int | None = None) -> None:
        self._centre, self._spread = values.mean(), values.std() or 1.0
        scaled = (values - self._centre) / self._spread
        knots = knots or int(np.clip(2.6 * len(values) ** 0.25, 6, 32))
        # Between even and normal spacing of the quantiles, so that the tails get knots too.
        even = np.linspace(0, 1, knots)
        levels = 0.4 * even + 0.6 * ndtr(5 * (even - 0.5))
        levels[[0, -1]] = 0, 1
        breaks = np.quantile(scaled, levels, method="inverted_cdf")
        breaks = breaks[np.diff(breaks, prepend=-np.inf) > 1e-3]
        self._spline = None
        if len(breaks) > 2:
            self._range = breaks[0], breaks[-1]
            padded = np.pad(breaks, 3, "edge")
            greville = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3
            hinges = greville[1:-1]
            # Each hinge opens away from the bulk of the data, which keeps the columns well conditioned.
            self._spline = BSpline(padded, np.maximum((greville[:, None] - hinges) * np.where(hinges < 0, -1, 1), 0), 3)

    def __call__(self, values: Array) -> list[Array]:
        """The linear column and the curved columns."""
        scaled = (values - self._centre) / self._spread
        if self._spline is None:
            return [scaled[:, None], np.empty((len(values), 0))]
        inside = np.clip(scaled, *self._range)
        curved = self._spline(inside)
        if len(beyond := np.flatnonzero(inside != scaled)):
            curved[beyond] += self._spline(inside[beyond], 1) * (scaled - inside)[beyond, None]
        return [scaled[:, None], curved]


def interaction_columns(left: Array, right: Array) -> Array:
    """A coarse surface over two standardised variables, gentle in their tails."""
    one, other = ([3 * np.tanh(z / 3), 1.5 * np.tanh(z) ** 2 - 0.6] for z in (left, right))
    return np.column_stack([a * b for a in one for b in other])


def ridge_coefficients(gram: Array, cross: Array, total: float, n: int, groups: Array) -> Array:
    """Solve a centred regression in which each group above 0 has its own ridge penalty, and group 0 has none.

    Penalties maximise the marginal likelihood, by the fixed point of MacKay (1992): a group's penalty is the noise
    variance times its effective degrees of freedom over its squared coefficients.
    """
    _, groups = np.unique(np.append(groups, 0), return_inverse=True)
    groups = groups[:-1]
    penalties = np.full(groups.max(initial=0) + 1, 3.0)
    for _ in range(8):
        penalties[0] = 1e-9 * n
        diagonal = penalties[groups]
        inverse_root = lapack.dtrtri(np.linalg.cholesky(gram + np.diag(diagonal)), lower=True)[0]
        coefficients = inverse_root.T @ (inverse_root @ cross)
        freedom = np.maximum(1 - diagonal * np.einsum("ij,ij->j", inverse_root, inverse_root), 0)
        residual = total - coefficients @ cross - diagonal @ coefficients**2
        variance = max(residual, 1e-12 * total) / max(n - 1 - freedom.sum(), 1)
        sizes = np.bincount(groups, coefficients**2, len(penalties)) + 1e-300
        penalties = np.clip(variance * np.bincount(groups, freedom, len(penalties)) / sizes, 1e-8 * n, 1e4 * n)
    return coefficients


def projection(gram: Array, cross: Array, n: int) -> Array:
    """Least-squares coefficients, with just enough ridge for collinear columns."""
    return cho_solve(cho_factor(gram + 1e-6 * n * np.eye(len(gram)), check_finite=False), cross, check_finite=False)


@dataclass(frozen=True)
class AdditiveSplines(Regressor):
    """A generalised additive model with a penalised cubic spline per predictor, and optionally coarse pair terms."""

    interactions: bool = False

    def _blocks(self, bases: Sequence[SplineBasis], x: Array) -> list[Array]:
        linear, curved = zip(*(basis(column) for basis, column in zip(bases, x.T, strict=True)), strict=True)
        pairs = combinations(linear, 2) if self.interactions else ()
        return [np.hstack(linear), *curved, *(interaction_columns(a[:, 0], b[:, 0]) for a, b in pairs)]

    def fit(self, x: Array, y: Array, seed: int = 0) -> Predictor:
        bases = [SplineBasis(column) for column in x.T]
        blocks = self._blocks(bases, x)
        groups = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        design = np.hstack(blocks)
        means, centre, spread = design.mean(axis=0), y.mean(), y.std()
        if spread == 0:
            return lambda rows: np.full(len(rows), centre)
        design -= means
        cross = design.T @ ((y - centre) / spread)
        coefficients = spread * ridge_coefficients(design.T @ design, cross, len(y), len(y), groups)
        return lambda rows: (np.hstack(self._blocks(bases, rows)) - means) @ coefficients + centre
