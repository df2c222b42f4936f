"""Penalised regression splines, written as groups of ridge columns whose penalties the data choose."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import factorial

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.special import ndtr

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel
from wellspec_core._regression.regressor import Predictor, Regressor

_DEGREE = 3
# The knots grow as the fourth root of the rows. The penalty sets the smoothness, so they need only be plenty.
_KNOTS_PER_ROOT = 2.6
_LEAST_KNOTS = 6
_MOST_KNOTS = 32
# Their quantiles are a blend of even and normal spacing, so that the tails get knots too.
_EVEN_SHARE = 0.4
_NORMAL_SHARE = 0.6
_NORMAL_SPAN = 5  # standard deviations
_LEAST_KNOT_GAP = 1e-3  # standard deviations; tied values would otherwise repeat a knot

# The two shapes that a variable has in an interaction.
_TREND_LIMIT = 3  # standard deviations at which the trend levels off
_BEND_HEIGHT = 1.5
_BEND_MEAN = 0.6  # about that of a normal variable's bend

_PENALTY_ROUNDS = 8  # a fixed number, so that the cost is known
_FIRST_PENALTY = 3.0
# Penalties per row, since a Gram matrix grows with the rows.
_NO_PENALTY = 1e-9  # only keeps the Cholesky factor defined
_LEAST_PENALTY = 1e-8
_GREATEST_PENALTY = 1e4  # a group is then as good as gone
_PROJECTION_PENALTY = 1e-6
_LEAST_RESIDUAL_SHARE = 1e-12  # rounding can take a perfect fit's residual below 0
_TINY = 1e-300  # keeps a group of zero coefficients from dividing by 0


def _knot_positions(scaled: Array, n_knots: int) -> Array:
    """Distinct observed values, from the least to about the greatest."""
    even = np.linspace(0, 1, n_knots)
    normal = ndtr(_NORMAL_SPAN * (even - 0.5))
    levels = _EVEN_SHARE * even + _NORMAL_SHARE * normal
    levels[0] = 0
    levels[-1] = 1
    # NumPy's quantiles by the inverted distribution function, which take ten times as long as a sort.
    positions = np.sort(scaled)[np.maximum(np.ceil(len(scaled) * levels - 1), 0).astype(int)]
    gaps = np.diff(positions, prepend=-np.inf)
    return positions[gaps > _LEAST_KNOT_GAP]


def _smooth_hinges(positions: Array) -> Array:
    """One spline for each change of slope, as the `pieces` of `_evaluate`."""
    padded = np.pad(positions, _DEGREE, "edge")
    # B-spline coefficients that lie on a line over the Greville points give that line.
    greville = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / _DEGREE
    hinges = greville[1:-1]
    # Each hinge opens away from the bulk of the data, which keeps the columns well conditioned.
    direction = np.where(hinges < 0, -1, 1)
    coefficients = np.maximum((greville[:, None] - hinges) * direction, 0)
    splines = BSpline.construct_fast(padded, coefficients, _DEGREE)
    origins = np.append(positions[0], positions)
    pieces = np.stack([splines(origins, nu=power) / factorial(power) for power in range(_DEGREE + 1)], axis=1)
    pieces[[0, -1], 2:] = 0
    return pieces


@exact_kernel
def _evaluate(positions: Array, pieces: Array, values: Array) -> Array:
    """Values by splines. `pieces` has their cubics' coefficients below the first position, and from each one on."""
    results = np.empty((len(values), pieces.shape[2]))
    for row, value in enumerate(values):
        piece = 0
        for place in range(len(positions)):
            piece += positions[place] <= value
        step = value - positions[max(piece - 1, 0)]
        constant, line, square, cube = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2], pieces[piece, 3]
        for spline in range(len(constant)):
            results[row, spline] = constant[spline] + step * (
                line[spline] + step * (square[spline] + step * cube[spline])
            )
    return results


class SplineBasis:
    """A variable's linear column, then cubic splines whose coefficients are the changes of slope.

    Shrinking those coefficients leads to a straight line. Beyond the observed range the curve continues straight.
    """

    def __init__(self, values: Array, knots: int | None = None) -> None:
        self._centre = values.mean()
        self._spread = values.std() or 1.0
        scaled = (values - self._centre) / self._spread
        knots = knots or int(np.clip(_KNOTS_PER_ROOT * len(values) ** 0.25, _LEAST_KNOTS, _MOST_KNOTS))
        self._positions = positions = _knot_positions(scaled, knots).astype(np.float64)
        self._pieces = _smooth_hinges(positions) if len(positions) > 2 else np.empty((len(positions) + 1, 4, 0))

    def scaled(self, values: Array) -> Array:
        return np.asarray((values - self._centre) / self._spread, np.float64)

    def __call__(self, values: Array) -> list[Array]:
        """The linear column and the curved columns."""
        scaled = self.scaled(values)
        return [scaled[:, None], _evaluate(self._positions, self._pieces, scaled)]

    def curve(self, scaled: Array, coefficients: Array) -> Array:
        """The curved columns times their coefficients, without making those columns."""
        return _evaluate(self._positions, self._pieces @ coefficients[:, None], scaled)[:, 0]


def _trend_and_bend(values: Array) -> list[Array]:
    trend = _TREND_LIMIT * np.tanh(values / _TREND_LIMIT)
    bend = _BEND_HEIGHT * np.tanh(values) ** 2 - _BEND_MEAN
    return [trend, bend]


def interaction_columns(left: Array, right: Array) -> Array:
    """A coarse surface over two standardised variables, gentle in their tails."""
    shape_pairs = product(_trend_and_bend(left), _trend_and_bend(right))
    return np.column_stack([of_left * of_right for of_left, of_right in shape_pairs])


def ridge_coefficients(gram: Array, cross: Array, total: float, n: int, groups: Array) -> Array:
    """Solve a centred regression in which each group above 0 has its own ridge penalty, and group 0 has none.

    Penalties maximise the marginal likelihood, by the fixed point of MacKay (1992): a group's penalty is the noise
    variance times its effective degrees of freedom over its squared coefficients.
    """
    # Number the groups without gaps. The appended 0 keeps that number for the unpenalised group, even if it is empty.
    _, groups = np.unique(np.append(groups, 0), return_inverse=True)
    groups = groups[:-1]
    n_groups = groups.max(initial=0) + 1
    penalties = np.full(n_groups, _FIRST_PENALTY)
    for _ in range(_PENALTY_ROUNDS):
        penalties[0] = _NO_PENALTY * n
        column_penalties = penalties[groups]
        root = np.linalg.cholesky(gram + np.diag(column_penalties))
        inverse_root, _ = lapack.dtrtri(root, lower=True)
        coefficients = inverse_root.T @ (inverse_root @ cross)

        inverse_diagonal = np.einsum("ij,ij->j", inverse_root, inverse_root)
        freedom = np.maximum(1 - column_penalties * inverse_diagonal, 0)
        residual_squares = total - coefficients @ cross - column_penalties @ coefficients**2
        residual_freedom = max(n - 1 - freedom.sum(), 1)
        variance = max(residual_squares, _LEAST_RESIDUAL_SHARE * total) / residual_freedom

        group_freedom = np.bincount(groups, freedom, n_groups)
        group_squares = np.bincount(groups, coefficients**2, n_groups) + _TINY
        penalties = np.clip(variance * group_freedom / group_squares, _LEAST_PENALTY * n, _GREATEST_PENALTY * n)
    return coefficients


def projection(gram: Array, cross: Array, n: int) -> Array:
    """Least-squares coefficients, with just enough ridge for collinear columns."""
    ridge = _PROJECTION_PENALTY * n * np.eye(len(gram))
    factor = cho_factor(gram + ridge, check_finite=False)
    return cho_solve(factor, cross, check_finite=False)


@dataclass(frozen=True)
class AdditiveSplines(Regressor):
    """A generalised additive model with a penalised cubic spline per predictor, and optionally coarse pair terms."""

    interactions: bool = False

    def _blocks(self, bases: Sequence[SplineBasis], x: Array) -> list[Array]:
        """The groups of columns: all the linear ones, each predictor's curved ones, then each pair's."""
        linear = []
        curved = []
        for basis, column in zip(bases, x.T, strict=True):
            linear_column, curved_columns = basis(column)
            linear.append(linear_column)
            curved.append(curved_columns)
        blocks = [np.hstack(linear), *curved]
        if self.interactions:
            for left, right in combinations(linear, 2):
                blocks.append(interaction_columns(left[:, 0], right[:, 0]))
        return blocks

    def fit(self, x: Array, y: Array, seed: int = 0) -> Predictor:
        bases = [SplineBasis(column) for column in x.T]
        blocks = self._blocks(bases, x)
        groups = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        design = np.hstack(blocks)
        means = np.ones(len(y)) @ design / len(y)  # NumPy is slow to sum the columns of a narrow array.
        centre = y.mean()
        spread = y.std()
        if spread == 0:
            return lambda rows: np.full(len(rows), centre)
        design -= means
        cross = design.T @ ((y - centre) / spread)
        gram = design.T @ design
        coefficients = spread * ridge_coefficients(gram, cross, total=len(y), n=len(y), groups=groups)

        of_lines, *of_blocks = np.split(coefficients, np.cumsum([block.shape[1] for block in blocks[:-1]]))
        of_curves, of_pairs = of_blocks[: len(bases)], of_blocks[len(bases) :]
        constant = centre - means @ coefficients

        def predict(rows: Array) -> Array:
            scaled = [basis.scaled(column) for basis, column in zip(bases, rows.T, strict=True)]
            fitted = np.full(len(rows), constant)
            for basis, column, slope, of_curve in zip(bases, scaled, of_lines, of_curves, strict=True):
                fitted += slope * column + basis.curve(column, of_curve)
            for of_pair, pair in zip(of_pairs, combinations(scaled, 2), strict=False):
                fitted += interaction_columns(*pair) @ of_pair
            return fitted

        return predict
