"""Tests on the values themselves, in the largest subset of the predictors that passes."""

from itertools import combinations, product

import numpy as np

from wellspec_core._calibrated.evidence import DIRECTION_LOG_LEVEL, EdgeTests, Rejection, direction_between
from wellspec_core._calibrated.expression import Variables
from wellspec_core._calibrated.outcome import SEARCH_LOG_LEVEL, HalfSamples, Outcome
from wellspec_core._calibrated.residual_tests import ResidualTests
from wellspec_core._calibrated.stepwise_kernels import MOST_PREDICTORS
from wellspec_core._method import FitOptions


def residual_tests(variables: Variables, options: FitOptions) -> ResidualTests:
    return ResidualTests(
        variables.values,
        variables.covariates,
        options.model,
        options.regressor,
        variables.counting_noise,
        options.seed,
        variables.logs,
    )


def _search(
    tests: ResidualTests, target: int, predictors: list[int], smallest: int
) -> tuple[list[int], dict[tuple[int, ...], float]]:
    """The best of the largest subsets that pass, or every predictor if none does; and each tried subset's log p."""
    tried: dict[tuple[int, ...], float] = {}
    for size in range(len(predictors), smallest - 1, -1):
        subsets = list(combinations(predictors, size))
        for subset in subsets:
            tried[subset] = tests.test(target, list(subset), list(subset)).log_p()
        best = max(subsets, key=tried.__getitem__)
        if tried[best] > SEARCH_LOG_LEVEL:
            return list(best), tried
    return predictors, tried


def _rejection(
    tests: ResidualTests, powers: tuple[float, ...], target: int, tested: int, models: list[list[int]], log_p: float
) -> Rejection:
    """If `log_p` rejects the tested predictor, it is tried in each model on the other scales, until it passes."""
    best = log_p
    for model, power in product(models, powers):
        if best > SEARCH_LOG_LEVEL:
            break
        best = max(best, tests.test(target, model, [tested], power).log_p())
    return Rejection(log_p, best)


def judge_values(variables: Variables, predictors: list[int], options: FitOptions) -> Outcome:
    """Test each of those columns, the strongest first, in both directions. The last column is the target."""
    cells = len(variables.values)
    target = variables.values.shape[1] - 1
    tests = residual_tests(variables, options)
    searched = sorted(predictors[:MOST_PREDICTORS] if options.search else predictors)
    kept, tried = _search(tests, target, searched, smallest=1 if options.search else len(searched))
    halves = HalfSamples(cells, options)
    by_predictor = {}
    for predictor in predictors:
        model = sorted({*kept, predictor})
        others = [index for index in model if index != predictor]
        forward = tests.test(target, model, [predictor])
        # A child in the model would spoil a parent on every scale, so the predictor is also tried alone.
        own_models = [model, [predictor]] if others and options.search else [model]
        own = _rejection(tests, variables.other_powers, target, predictor, own_models, forward.log_p())

        reversed_model = [*others, target]
        reverse_log_p = tests.test(predictor, reversed_model, [target]).log_p()
        reverse = _rejection(tests, variables.other_powers, predictor, target, [reversed_model], reverse_log_p)
        by_predictor[predictor] = EdgeTests(
            model=model,
            model_log_p=tried[tuple(model)] if tuple(model) in tried else tests.test(target, model, model).log_p(),
            own=own,
            reverse=reverse,
            direction=direction_between(
                own=own,
                reverse=reverse,
                own_fits=own.on_log_scale > DIRECTION_LOG_LEVEL,
                reverse_fits=reverse.on_log_scale > DIRECTION_LOG_LEVEL,
            ),
            subsets_tried=len(tried),
            count=halves.count_rejections(forward),
            dropped=predictor not in kept,
        )
    nonpositive = tests.fit(target, kept).nonpositive_share if options.model.scaled else np.nan
    alone = {subset[0]: log_p for subset, log_p in tried.items() if len(subset) == 1}
    return Outcome(tried[tuple(searched)], by_predictor, nonpositive_variance=nonpositive, alone_log_p=alone)
