"""One gene's hidden log rate as curves in other genes' hidden log rates, plus known terms, plus noise.

The count is Poisson given the rate. The predictors' rates are integrated out over a few nodes in each cell.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from wellspec_core._calibrated.counts.kernels import LIKELIHOOD, SLOPE, average_table, node_means, sum_over_nodes
from wellspec_core._calibrated.counts.noise import (
    SHAPE_COLUMNS,
    SPLINE_COLUMNS,
    SPLINE_TERMS,
    CountedGene,
    NoiseGrid,
    hidden_moments,
)
from wellspec_core._calibrated.counts.quadrature import NodeScores
from wellspec_core._checks import Array
from wellspec_core._regression.splines import SplineBasis
from wellspec_core._thresholds import OTHER_POWERS

_CURVE_POINTS = 1024  # at which a curve is tabulated
_CURVE_KNOTS = 15
_CELLS_FOR_KNOTS = 2000
_RANK_WAVES = 4
_LEAST_SPREAD = 0.08  # of the noise, in log rate
# Prior precisions. They matter only where the counts say little.
_BEND_PRECISION = 1 / 0.25**2  # of a curve's change of slope, in log rate per standard deviation
_LINE_PRECISION = 1.0
_SECOND_DIFFERENCES = np.diff(np.eye(SPLINE_TERMS), 2, axis=0)
_NOISE_PRECISION = 0.05 * _SECOND_DIFFERENCES.T @ _SECOND_DIFFERENCES + 0.02 * np.eye(SPLINE_TERMS)
_HIGHEST_LOG_RATE = 20  # so that the square of a rate fits a float32
_MOST_GRIDS = 3
_GRID_MISMATCH = 0.3  # in the log of the noise's spread
_MOST_STEPS = 30
_MOST_HALVINGS = 6
_LONGEST_NOISE_STEP = 3.0  # in the log density
# Twice the log likelihood that a further step promises. The tests are first-order insensitive to what is left.
_SETTLED, _NEARLY_SETTLED = 1.0, 10.0


@dataclass(frozen=True)
class HiddenPredictor:
    """A predictor's hidden log rate at each cell's nodes, as places on a grid of its values.

    `basis` is a line and then bends, and `waves` are cosines of the rank; both have a row per place.
    """

    places: Array
    basis: Array
    waves: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "HiddenPredictor":
        least, greatest = float(values.min()), float(values.max())
        grid = np.linspace(least, greatest, _CURVE_POINTS)
        places = np.rint((values - least) / (greatest - least or 1) * (_CURVE_POINTS - 1)).astype(np.int16)
        masses = np.bincount(places.ravel(), weights.ravel(), _CURVE_POINTS) / weights.sum()
        ranks = np.cumsum(masses) - masses / 2
        typical = np.interp((np.arange(_CELLS_FOR_KNOTS) + 0.5) / _CELLS_FOR_KNOTS, ranks, grid)
        basis = np.hstack(SplineBasis(typical, _CURVE_KNOTS)(grid))
        orders = np.arange(1, _RANK_WAVES + 1)
        waves = np.sqrt(2 / orders) * np.cos(np.pi * orders * ranks[:, None])
        return cls(places, (basis - masses @ basis).astype(np.float32), waves.astype(np.float32))


@dataclass(frozen=True)
class Nodes:
    """What each cell's counts say of the predictors' hidden rates. A cell's `weights` add up to 1."""

    weights: Array
    predictors: tuple[HiddenPredictor, ...] = ()

    @classmethod
    def none(cls, cells: int) -> "Nodes":
        return cls(np.ones((cells, 1), np.float32))

    @cached_property
    def places(self) -> Array:
        return np.array([each.places for each in self.predictors], np.int16).reshape(-1, *self.weights.shape)


@dataclass(frozen=True)
class _Point:
    """The model at one value of its parameters: the noise's spline, then the known terms, then each curve."""

    parameters: Array
    means: Array
    table: Array
    log_likelihoods: Array
    scores: Array  # cells by parameters
    objective: float


class RateFit:
    """The model, fitted by penalised maximum likelihood. `known` has centred columns, such as the programs' terms."""

    def __init__(self, gene: CountedGene, known: Array, nodes: Nodes) -> None:
        self.gene, self.nodes = gene, nodes
        #: The power of the rate that the noise adds to, with 0 for its log.
        self.power = 0.0
        self._known = known.astype(np.float32)
        precisions = [np.full(known.shape[1], _LINE_PRECISION)]
        for predictor in nodes.predictors:
            precisions.append(np.append(_LINE_PRECISION, np.full(predictor.basis.shape[1] - 1, _BEND_PRECISION)))
        ends = SPLINE_TERMS + np.cumsum([len(block) for block in precisions])
        self._known_part = slice(SPLINE_TERMS, ends[0])
        #: Where each predictor's curve lies among the parameters.
        self.curve_parts = [slice(first, stop) for first, stop in pairwise(ends)]
        self.prior_precision = block_diag(_NOISE_PRECISION, np.diag(np.concatenate(precisions)))

        start = self._least_squares()
        self._intercept = 0.0
        rates = np.exp(np.minimum(self._means(start), _HIGHEST_LOG_RATE))
        mean = gene.expected * np.einsum("cn,cn->c", nodes.weights, rates)
        mean_square = gene.expected**2 * np.einsum("cn,cn,cn->c", nodes.weights, rates, rates)
        self._intercept, variance = hidden_moments(gene.counts, mean, mean_square)
        spread = max(np.sqrt(variance), _LEAST_SPREAD)
        for _ in range(_MOST_GRIDS):
            self._grid = NoiseGrid(gene.counts, spread)
            self._classes = np.repeat(self._grid.classes[:, None].astype(np.int32), nodes.weights.shape[1], axis=1)
            self._point, self.converged = self._maximise(self._at(start))
            start = self._point.parameters.copy()
            shift, fitted_spread = self._grid.moments(start[:SPLINE_TERMS])
            fitted_spread = max(fitted_spread, _LEAST_SPREAD)
            if abs(np.log(fitted_spread / spread)) < _GRID_MISMATCH and abs(shift) < 2 * _GRID_MISMATCH * spread:
                break
            # The first guess at the noise was poor, so the fit starts again on a grid that suits it.
            self._intercept += shift
            spread = fitted_spread
            start[:SPLINE_TERMS] = 0

    @property
    def parameters(self) -> Array:
        return self._point.parameters

    @property
    def scores(self) -> Array:
        return self._point.scores

    @property
    def log_likelihoods(self) -> Array:
        return self._point.log_likelihoods

    def on_best_scale(self) -> "RateFit":
        """The model on the plausible scale that fits best, which may be this one.

        The likelihood has one peak along the powers, so the climb ends where it first falls.
        """
        best = self
        for power in OTHER_POWERS:
            trial = copy.copy(best)
            trial._grid, trial._classes = self._grid.on_power(power, best._point.means)
            trial._point, trial.converged = trial._maximise(trial._at(best.parameters))
            if trial._point.objective <= best._point.objective:
                break
            best = trial
            best.power = power
        return best

    def _least_squares(self) -> Array:
        """A start: the log counts regressed on the expected values of the terms."""
        expected = [sum_over_nodes(self.nodes.weights, each.places, each.basis) for each in self.nodes.predictors]
        design = np.hstack([self._known, *expected], dtype=np.float64)
        response = self.gene.observed - self.gene.observed.mean()
        penalty = self.prior_precision[SPLINE_TERMS:, SPLINE_TERMS:] * response.var()
        coefficients = np.linalg.solve(design.T @ design + penalty, design.T @ response)
        return np.append(np.zeros(SPLINE_TERMS), coefficients)

    def _means(self, parameters: Array) -> Array:
        values = parameters.astype(np.float32)
        curves = np.empty((len(self.curve_parts), _CURVE_POINTS), np.float32)
        for curve, predictor, part in zip(curves, self.nodes.predictors, self.curve_parts, strict=True):
            curve[:] = predictor.basis @ values[part]
        return node_means(self._known @ values[self._known_part] + self._intercept, self.nodes.places, curves)

    def _average(self, table: Array, means: Array, per_node: Array) -> tuple[Array, Array, Array]:
        grid = self._grid
        return average_table(table, grid.step, self._classes, self.gene.position, means, self.nodes.weights, per_node)

    def _at(self, parameters: Array) -> _Point:
        means = self._means(parameters)
        table = self._grid.table(parameters[:SPLINE_TERMS])
        likelihoods, averages, (slopes,) = self._average(table, means, np.array([SLOPE]))
        of_curves = [sum_over_nodes(slopes, each.places, each.basis) for each in self.nodes.predictors]
        scores = np.hstack([averages[:, SPLINE_COLUMNS], averages[:, SLOPE, None] * self._known, *of_curves])
        log_likelihoods = np.log(likelihoods)
        objective = log_likelihoods.sum(dtype=np.float64) - parameters @ self.prior_precision @ parameters / 2
        return _Point(parameters, means, table, log_likelihoods, scores, float(objective))

    def _maximise(self, point: _Point) -> tuple[_Point, bool]:
        """Scoring steps, with the scores' products as the information (Berndt, Hall, Hall and Hausman 1974)."""
        for _ in range(_MOST_STEPS):
            gradient = point.scores.sum(axis=0, dtype=np.float64) - self.prior_precision @ point.parameters
            step = np.linalg.solve(point.scores.T @ point.scores + self.prior_precision, gradient)
            promise = gradient @ step
            if promise < _SETTLED:
                return point, True
            step /= max(np.abs(step[:SPLINE_TERMS]).max() / _LONGEST_NOISE_STEP, 1)
            for _ in range(_MOST_HALVINGS):
                trial = self._at(point.parameters + step)
                if trial.objective > point.objective:
                    break
                step /= 2
            else:
                break
            point = trial
        return point, bool(promise < _NEARLY_SETTLED)

    def shape_terms(self) -> tuple[Array, Array, Array]:
        """Cells by nodes: their weights given this count too, and their terms of a shift and each change of shape."""
        columns = np.array([LIKELIHOOD, SLOPE, *SHAPE_COLUMNS])
        _, _, terms = self._average(self._point.table, self._point.means, columns)
        # A wild count says nothing of the predictors, so it leaves their weights as they were.
        stray = np.maximum(1 - np.einsum("cn->c", terms[0]), 0)[:, None]
        return terms[0] + stray * self.nodes.weights, terms[1], terms[2:]

    def log_rates(self, normal_scores: NodeScores) -> Array:
        """This gene's hidden log rate at each node: the quantile, given its count, that has that normal score."""
        means = self._point.means
        residuals = self.gene.position[:, None] - means
        return means + self._grid.quantiles(self.parameters[:SPLINE_TERMS], residuals, normal_scores)
