"""Score tests that a gene's noise has one law, whatever its predictors' hidden rates."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_ndtr

from wellspec_core._calibrated.counts.kernels import sum_over_nodes
from wellspec_core._calibrated.counts.noise import CountedGene
from wellspec_core._calibrated.counts.quadrature import NODES_FOR_SEVERAL, nodes_for_one, nodes_for_several
from wellspec_core._calibrated.counts.rate_model import HiddenPredictor, Nodes, RateFit
from wellspec_core._calibrated.evidence import Rejection
from wellspec_core._calibrated.outcome import SEARCH_LOG_LEVEL
from wellspec_core._calibrated.residual_tests import Dependence, half_whitening
from wellspec_core._checks import Array
from wellspec_core._regression.splines import interaction_columns
from wellspec_core._thresholds import (
    COUNTING_ERROR,
    FITTING_NOISE,
    JOINT_COUNTING_ERROR,
    MODEL_ERROR,
    RELIABLE_CAUSE_HANDICAP,
)

_ORDER_MATTERS = 0.15  # the correlation from which it is worth two fits to learn which of two predictors comes first
_MOST_LEVERAGE = 0.9  # a cell that alone decides a term would get an unbounded weight
_FREE_PRECISION = 1e-2  # of the terms that are allowed for but not fitted; it only keeps collinear ones apart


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
        shape_scores = np.einsum("scn->sc", shape_terms)  # Several times as fast as `sum` along a short axis.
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
        inverse_information = np.linalg.inv(nuisances.T @ nuisances + precision)
        coefficients = inverse_information @ cross
        residuals = scores - nuisances @ coefficients
        efficient = residuals + prior_pull @ coefficients / len(scores)

        # A cell pulls the fit towards itself, which hides a part of its variance. With dozens of terms and a few
        # hundred cells that tripled the false alarms. The jackknife puts it back (MacKinnon and White 1985).
        leverages = np.einsum("cn,cn->c", nuisances @ inverse_information, nuisances)
        hidden_share = 1 / (1 - np.minimum(leverages, _MOST_LEVERAGE)) ** 2 - 1
        covariance = scores.T @ scores - cross.T @ coefficients + (residuals.T * hidden_share) @ residuals
        return np.ascontiguousarray(efficient.T), covariance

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

    @cached_property
    def on_best_scale(self) -> "ModelTests | None":
        """The same model on the plausible scale that fits best; None if that is the log."""
        fit = self.fit.on_best_scale()
        return None if fit is self.fit else ModelTests(fit, self._given, self.converged, self._tolerance)

    def rejection(self, position: int) -> Rejection:
        """Of the predictor at that position."""
        log_p = self.test([position]).log_p()
        if log_p > SEARCH_LOG_LEVEL or self.on_best_scale is None:
            return Rejection(log_p, log_p)
        return Rejection(log_p, max(log_p, self.on_best_scale.test([position]).log_p()))


class CountModels:
    """Models of any of a few genes on any of the others."""

    def __init__(self, genes: Sequence[CountedGene], known: Array, given: Array, seed: int) -> None:
        self._genes, self._known, self._given, self._seed = genes, known, given.astype(np.float32), seed
        self._cells = len(known)
        self._alone: dict[int, RateFit] = {}
        self._drawn: dict[int, tuple[Nodes, bool]] = {}
        self._pair_likelihoods: dict[tuple[int, int], Array] = {}

    def alone(self, gene: int) -> RateFit:
        """The gene's model with no predictor."""
        if gene not in self._alone:
            self._alone[gene] = RateFit(self._genes[gene], self._known, Nodes.none(self._cells))
        return self._alone[gene]

    @cached_property
    def _correlations(self) -> Array:
        """Of the genes' log counts, given the known terms."""
        observed = np.array([gene.observed for gene in self._genes], np.float64)
        residuals = observed - (observed @ self._known / self._cells) @ self._known.T
        return np.atleast_2d(np.corrcoef(residuals))

    def _causes_first(self, predictors: Sequence[int]) -> list[int]:
        """Each predictor's law has additive noise given those before it, which is false if an effect comes first."""
        leads = dict.fromkeys(predictors, 0.0)
        for one, other in combinations(predictors, 2):
            if abs(self._correlations[one, other]) > _ORDER_MATTERS:
                lead = float((self._pair_likelihood(one, other) - self._pair_likelihood(other, one)).sum())
                leads[one] += lead
                leads[other] -= lead
        return sorted(predictors, key=lambda gene: -leads[gene])

    def _nodes(self, predictors: Sequence[int]) -> tuple[Nodes, bool]:
        """Draw each predictor's rate given those before it, and reweight by its count. Also, whether all converged."""
        order = self._causes_first(predictors)
        first, *later = order
        if later:
            scores = nodes_for_several(0, self._cells, self._seed)
            weights = np.full((self._cells, NODES_FOR_SEVERAL), 1 / NODES_FOR_SEVERAL, np.float32)
        else:
            scores, weights = nodes_for_one(self._genes[first].reliability, self._cells)
        fit = self.alone(first)
        nodes = Nodes(weights, (HiddenPredictor.of(fit.log_rates(scores), weights),))
        converged = fit.converged
        for position, gene in enumerate(later, start=1):
            fit = RateFit(self._genes[gene], self._known, nodes)
            weights, _, _ = fit.shape_terms()
            scores = nodes_for_several(position, self._cells, self._seed)
            drawn = HiddenPredictor.of(fit.log_rates(scores), weights)
            nodes = Nodes(weights, (*nodes.predictors, drawn))
            converged &= fit.converged
        as_given = tuple(nodes.predictors[order.index(gene)] for gene in predictors)
        return Nodes(nodes.weights, as_given), converged

    def _nodes_of_one(self, gene: int) -> tuple[Nodes, bool]:
        if gene not in self._drawn:
            self._drawn[gene] = self._nodes([gene])
        return self._drawn[gene]

    def _known_terms(self, nodes: Nodes) -> Array:
        """Predictors may interact with each other, which coarse terms in their expected rates allow for."""
        lines = [sum_over_nodes(nodes.weights, each.places, each.basis)[:, 0] for each in nodes.predictors]
        pairs = [interaction_columns(one, other) for one, other in combinations(lines, 2)]
        terms = np.hstack([self._known, *pairs])
        return terms - terms.mean(axis=0)

    def model(self, target: int, predictors: Sequence[int]) -> ModelTests:
        """The tests of the target on those predictors. It takes a kilobyte a cell or more, so it is not kept here."""
        if len(predictors) == 1:
            nodes, converged = self._nodes_of_one(predictors[0])
        else:
            nodes, converged = self._nodes(predictors)
        fit = RateFit(self._genes[target], self._known_terms(nodes), nodes)
        counting_share = 1 - min(self._genes[gene].reliability for gene in predictors)
        counting_error = COUNTING_ERROR if len(predictors) == 1 else JOINT_COUNTING_ERROR
        tolerance = MODEL_ERROR + counting_error * counting_share**2
        model = ModelTests(fit, self._given, converged, tolerance)
        if len(predictors) == 1:
            self._pair_likelihoods[predictors[0], target] = self._joint_likelihood(predictors[0], model)
        return model

    def _joint_likelihood(self, cause: int, model: ModelTests) -> Array:
        """Each cell's log likelihood of both genes, under a model of one predictor."""
        return (self.alone(cause).log_likelihoods + model.fit.log_likelihoods).astype(np.float64)

    def _pair_likelihood(self, cause: int, effect: int) -> Array:
        if (cause, effect) not in self._pair_likelihoods:
            self.model(effect, [cause])
        return self._pair_likelihoods[cause, effect]

    def _log_p_of_lead(self, cause: int, effect: int, reverse: ModelTests) -> float:
        """Vuong's test that the reversed model fits the pair as well as this direction does on the log scale."""
        differences = self._pair_likelihood(cause, effect) - self._joint_likelihood(effect, reverse)
        lead = differences.sum()
        gap = self._genes[cause].reliability - self._genes[effect].reliability
        if lead * gap > 0:
            lead = np.sign(lead) * max(abs(lead) - RELIABLE_CAUSE_HANDICAP * abs(gap), 0)
        spread = np.hypot(differences.std() * np.sqrt(self._cells), FITTING_NOISE)
        return float(log_ndtr(-lead / spread))

    def rejection_of_reverse(self, cause: int, effect: int, reverse: ModelTests) -> Rejection:
        """Were the reversed model true, this direction could not fit better. That finds far more than its own test."""
        log_p = self._log_p_of_lead(cause, effect, reverse)
        if log_p > SEARCH_LOG_LEVEL or reverse.on_best_scale is None:
            return Rejection(log_p, log_p)
        return Rejection(log_p, max(log_p, self._log_p_of_lead(cause, effect, reverse.on_best_scale)))
