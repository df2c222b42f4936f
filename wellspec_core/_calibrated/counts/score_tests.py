"""Score tests that a gene's noise has one law, whatever its predictors' hidden rates."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from wellspec_core._calibrated.counts.kernels import sum_over_nodes
from wellspec_core._calibrated.counts.noise import CountedGene
from wellspec_core._calibrated.counts.rate_model import HiddenPredictor, Nodes, RateFit
from wellspec_core._calibrated.residual_tests import Dependence, half_whitening
from wellspec_core._checks import Array
from wellspec_core._random import random_stream
from wellspec_core._regression.splines import interaction_columns

# One predictor's nodes are evenly spaced normal scores. Where its count says little of its rate they must lie close, or
# a steep curve would step over the target's noise, and the true direction would seem to fit worse than the reverse.
_NODES_FOR_PRECISE, _NODES_FOR_NOISY = 9, 21
_PRECISE_RELIABILITY = 0.8
_WIDEST_SCORE = 3.2
_NODES_FOR_SEVERAL = 16  # a Latin hypercube
_ORDERS = 512  # of the hypercube's levels, which the cells share at random
_FREE_PRECISION = 1e-2  # of the terms that are allowed for but not fitted; it only keeps collinear ones apart
# The model is never exact, and enough cells would show that. So each test allows a bias in its scores, whose square is
# these shares of one cell's variance: a constant, and a part that grows with the predictors' share of counting noise.
_MODEL_ERROR = 3e-5
_COUNTING_ERROR = 5e-5  # times the square of that share, for one predictor
_JOINT_COUNTING_ERROR = 6e-4  # times the share itself: several predictors' joint law is an approximation too
# Two fits of equally good models still differ by about this much in log likelihood, which Vuong's variance leaves out.
_FITTING_NOISE = 2.0
# A noisy cause's law is fitted from its own counts alone, which costs that direction some log likelihood: up to this
# much per unit of the gap in reliability. So the direction from the more reliable gene must win by that much more.
_RELIABLE_CAUSE_HANDICAP = 8.0


class ModelTests:
    """The tests of one fitted model. The noise's law may change with the columns of `given`."""

    def __init__(self, fit: RateFit, given: Array, converged: bool, tolerance: float) -> None:
        self.fit, self.converged = fit, converged and fit.converged
        self._given, self._tolerance = given, tolerance

    @cached_property
    def _efficient_scores(self) -> tuple[Array, Array]:
        """Of each predictor's changes of shape in turn, features by cells, and the covariance of their sums.

        What the fitted parameters' scores explain is taken out, and so is what a few unfitted ones' would.
        """
        fit, nodes = self.fit, self.fit.nodes
        weights, shift_terms, shape_terms = fit.shape_terms()
        shape_scores = shape_terms.sum(axis=2)
        width, skew, _ = shape_scores
        unfitted = [shape_scores.T, width[:, None] * self._given, skew[:, None] * self._given]
        tested = []
        for predictor in nodes.predictors:
            # Errors in the curve, and in the predictor's own law, which would change the weights of its nodes.
            for terms in shift_terms, weights - nodes.weights:
                unfitted.append(sum_over_nodes(terms, predictor.places, predictor.waves))
            tested += [sum_over_nodes(terms, predictor.places, predictor.waves) for terms in shape_terms]
        scores = np.hstack(tested, dtype=np.float64)
        nuisances = np.hstack([fit.scores, *unfitted], dtype=np.float64)
        free = nuisances.shape[1] - len(fit.parameters)
        precision = block_diag(fit.prior_precision, _FREE_PRECISION * np.eye(free))
        prior_pull = np.append(fit.prior_precision @ fit.parameters, np.zeros(free))
        cross = nuisances.T @ scores
        coefficients = np.linalg.solve(nuisances.T @ nuisances + precision, cross)
        efficient = scores - nuisances @ coefficients + prior_pull @ coefficients / len(scores)
        return np.ascontiguousarray(efficient.T), scores.T @ scores - cross.T @ coefficients

    def test(self, tested: Sequence[int]) -> Dependence:
        """Does the noise depend on the predictors at those positions, given the others?"""
        efficient, covariance = self._efficient_scores
        features, cells = efficient.shape
        predictor_of = np.arange(features) // (features // len(self.fit.nodes.predictors))
        own = np.isin(predictor_of, tested)
        between = covariance[np.ix_(~own, own)]
        of_others = covariance[np.ix_(~own, ~own)] + _FREE_PRECISION * np.eye(len(between))
        coefficients = np.linalg.solve(of_others, between)
        products = efficient[own] - coefficients.T @ efficient[~own]
        covariance = covariance[np.ix_(own, own)] - between.T @ coefficients
        whitening = half_whitening(products)
        weights = np.linalg.eigvalsh(whitening @ covariance @ whitening.T / cells)
        return Dependence(whitening @ products, weights * (1 + self._tolerance * cells))

    def strength(self, position: int) -> float:
        """Wald's statistic for the curve in that predictor, less its degrees of freedom."""
        part = self.fit.curve_parts[position]
        covariance = self._covariance[part, part]
        coefficients = self.fit.parameters[part]
        freedom = len(coefficients) - np.trace(covariance @ self.fit.prior_precision[part, part])
        return float(coefficients @ np.linalg.solve(covariance, coefficients) - freedom)

    @cached_property
    def _covariance(self) -> Array:
        scores = self.fit.scores.astype(np.float64)
        return np.linalg.inv(scores.T @ scores + self.fit.prior_precision)


class CountModels:
    """Models of any of a few genes on any of the others, each fitted once."""

    def __init__(self, genes: Sequence[CountedGene], known: Array, given: Array, seed: int) -> None:
        self._genes, self._known, self._given, self._seed = genes, known, given.astype(np.float32), seed
        self._cells = len(known)
        self._alone: dict[int, RateFit] = {}
        self._drawn: dict[tuple[int, ...], tuple[Nodes, bool]] = {}
        self._models: dict[tuple[int, ...], ModelTests] = {}

    def alone(self, gene: int) -> RateFit:
        """The gene's model with no predictor."""
        if gene not in self._alone:
            self._alone[gene] = RateFit(self._genes[gene], self._known, Nodes.none(self._cells))
        return self._alone[gene]

    def _scattered_scores(self, gene: int) -> Array:
        """The same evenly spread normal scores in each cell, in an order of its own."""
        scores = ndtri((np.arange(_NODES_FOR_SEVERAL) + 0.5) / _NODES_FOR_SEVERAL)
        generator = random_stream(self._seed, "nodes", gene)
        orders = generator.permuted(np.tile((scores / scores.std()).astype(np.float32), (_ORDERS, 1)), axis=1)
        return orders[generator.integers(_ORDERS, size=self._cells)]

    def _nodes(self, predictors: Sequence[int]) -> tuple[Nodes, bool]:
        """Draw each predictor's rate given those before it, and reweight by its count. Also, whether all converged."""
        first, *later = predictors
        if later:
            scores = self._scattered_scores(first)
            weights = np.full(scores.shape, 1 / _NODES_FOR_SEVERAL, np.float32)
        else:
            is_precise = self._genes[first].reliability >= _PRECISE_RELIABILITY
            points = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, _NODES_FOR_PRECISE if is_precise else _NODES_FOR_NOISY)
            masses = np.exp(-(points**2) / 2)
            scores = np.tile(points.astype(np.float32), (self._cells, 1))
            weights = np.tile((masses / masses.sum()).astype(np.float32), (self._cells, 1))
        fit = self.alone(first)
        nodes = Nodes(weights, (HiddenPredictor.of(fit.log_rates(scores), weights),))
        converged = fit.converged
        for gene in later:
            fit = RateFit(self._genes[gene], self._known, nodes)
            weights, _, _ = fit.shape_terms()
            drawn = HiddenPredictor.of(fit.log_rates(self._scattered_scores(gene)), weights)
            nodes = Nodes(weights, (*nodes.predictors, drawn))
            converged &= fit.converged
        return nodes, converged

    def _known_terms(self, nodes: Nodes) -> Array:
        """Predictors may interact with each other, which coarse terms in their expected rates allow for."""
        lines = [sum_over_nodes(nodes.weights, each.places, each.basis)[:, 0] for each in nodes.predictors]
        pairs = [interaction_columns(one, other) for one, other in combinations(lines, 2)]
        terms = np.hstack([self._known, *pairs])
        return terms - terms.mean(axis=0)

    def model(self, target: int, predictors: Sequence[int]) -> ModelTests:
        """The tests of the target on those predictors."""
        key = (target, *predictors)
        if key not in self._models:
            if tuple(predictors) not in self._drawn:
                self._drawn[tuple(predictors)] = self._nodes(predictors)
            nodes, converged = self._drawn[tuple(predictors)]
            fit = RateFit(self._genes[target], self._known_terms(nodes), nodes)
            counting_share = 1 - min(self._genes[gene].reliability for gene in predictors)
            if len(predictors) == 1:
                tolerance = _MODEL_ERROR + _COUNTING_ERROR * counting_share**2
            else:
                tolerance = _MODEL_ERROR + _JOINT_COUNTING_ERROR * counting_share
            self._models[key] = ModelTests(fit, self._given, converged, tolerance)
        return self._models[key]

    def preference(self, cause: int, effect: int) -> float:
        """Vuong's normal score for the pair's joint likelihood this way round, against the other."""
        forward = self.alone(cause).log_likelihoods + self.model(effect, [cause]).fit.log_likelihoods
        reverse = self.alone(effect).log_likelihoods + self.model(cause, [effect]).fit.log_likelihoods
        differences = (forward - reverse).astype(np.float64)
        gap = self._genes[cause].reliability - self._genes[effect].reliability
        lead = differences.sum()
        if lead * gap > 0:
            lead = np.sign(lead) * max(abs(lead) - _RELIABLE_CAUSE_HANDICAP * abs(gap), 0)
        return float(lead / np.hypot(differences.std() * np.sqrt(self._cells), _FITTING_NOISE))
