"""The calibrated method: stepwise blankets, a search among subsets, and tests in both directions."""

from itertools import combinations

import numpy as np

from wellspec_core._calibrated.evidence import CalibratedEvidence
from wellspec_core._calibrated.expression import Variables, as_variables
from wellspec_core._calibrated.residual_tests import ResidualTests
from wellspec_core._calibrated.stepwise import StepwiseCandidates
from wellspec_core._checks import Array
from wellspec_core._method import Blanket, BlanketSearch, FitOptions, Method, Sample
from wellspec_core._random import random_stream
from wellspec_core._reasons import LEAST_CELLS, Reason, ReasonCode
from wellspec_core._regression.regressor import random_halves
from wellspec_core._regression.splines import AdditiveSplines

#: The level of the subset search and of the half-sample counts. It is fixed, so that `alpha` changes no fit.
SEARCH_LEVEL = 0.05


def _residual_tests(variables: Variables, options: FitOptions) -> ResidualTests:
    return ResidualTests(
        variables.values, variables.covariates, options.model, options.regressor, variables.counting_noise, options.seed
    )


def _search_subsets(tests: ResidualTests, count: int, search: bool) -> tuple[list[int], dict[tuple[int, ...], float]]:
    """The best of the largest subsets that pass, or every predictor if none does; and each tried subset's log p."""
    target = count
    smallest = 1 if search else count
    tried: dict[tuple[int, ...], float] = {}
    for size in range(count, smallest - 1, -1):
        subsets = list(combinations(range(count), size))
        for subset in subsets:
            tried[subset] = tests.test(target, list(subset), list(subset)).log_p()
        best = max(subsets, key=tried.__getitem__)
        if tried[best] > np.log(SEARCH_LEVEL):
            return list(best), tried
    return list(range(count)), tried


def _edge_limits(variables: Variables) -> list[Reason | None]:
    """For each predictor, the first limit of the sample, the target or the predictor itself."""
    *of_predictors, of_target = variables.limits
    of_sample = Reason(ReasonCode.FEW_CELLS) if len(variables.values) < LEAST_CELLS else None
    return [of_sample or of_target or of_predictor for of_predictor in of_predictors]


def evidence_from(variables: Variables, options: FitOptions) -> CalibratedEvidence:
    """Test each predictor in both directions."""
    cells = len(variables.values)
    target = variables.values.shape[1] - 1
    tests = _residual_tests(variables, options)
    kept, tried = _search_subsets(tests, target, options.search)
    halves = []
    for split in range(options.splits):
        halves += random_halves(cells, random_stream(options.seed, "split", split))

    model_log_p, predictor_log_p, direction_log_p, counts = [], [], [], []
    for predictor in range(target):
        model = sorted({*kept, predictor})
        others = [index for index in model if index != predictor]
        forward = tests.test(target, model, [predictor])
        reverse = tests.test(predictor, [*others, target], [target])
        model_log_p.append(tried[tuple(model)])
        predictor_log_p.append(forward.log_p())
        direction_log_p.append(reverse.log_p())
        counts.append(sum(bool(forward.log_p(half) <= np.log(SEARCH_LEVEL)) for half in halves))
    return CalibratedEvidence(
        log_p=tried[tuple(range(target))],
        kept=kept,
        subsets_tried=len(tried),
        model_log_p=model_log_p,
        predictor_log_p=predictor_log_p,
        direction_log_p=direction_log_p,
        counts=counts,
        n_fits=len(halves),
        limits=_edge_limits(variables),
        nonpositive_variance=tests.fit(target, kept).nonpositive_share if options.model.scaled else np.nan,
    )


def global_p_from(variables: Variables, options: FitOptions) -> float:
    """The global test of the model with every predictor."""
    target = variables.values.shape[1] - 1
    predictors = list(range(target))
    dependence = _residual_tests(variables, options).test(target, predictors, predictors)
    return float(np.exp(dependence.log_p()))


class Calibrated(Method):
    """Holds its level on real counts, and also tests the reversed direction."""

    name = "calibrated"
    evidence_type = CalibratedEvidence
    effect_regressor = AdditiveSplines(interactions=True)
    foreign_arguments = ("g",)

    def blanket_search(self, columns: Array, seed: int, genes_screened: int) -> BlanketSearch:
        candidates = StepwiseCandidates(columns, seed, genes_screened)

        def search(target: int) -> Blanket:
            result = candidates.blanket(target)
            return Blanket(result.selected.tolist(), result.scores.tolist(), result.subsamples.tolist())

        return search

    def gather(self, sample: Sample, options: FitOptions) -> CalibratedEvidence:
        return evidence_from(as_variables(sample), options)

    def global_p(self, sample: Sample, options: FitOptions) -> float:
        return global_p_from(as_variables(sample), options)
