"""Tests on the hidden rates: each predictor alone, and then with others where that is needed."""

from dataclasses import replace

import numpy as np

from wellspec_core._calibrated.counts.score_tests import CountModels, ModelTests
from wellspec_core._calibrated.evidence import (
    DIRECTION_LOG_LEVEL,
    UNKNOWN_DIRECTION,
    EdgeTests,
    Rejection,
    direction_between,
)
from wellspec_core._calibrated.outcome import SEARCH_LOG_LEVEL, HalfSamples, Outcome
from wellspec_core._method import FitOptions
from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._thresholds import DIRECTION_LEVEL, NARROW_REJECTION_P

_MOST_IN_A_MODEL = 4  # more predictors than this would need more nodes


class _Search:
    def __init__(self, models: CountModels, target: int, halves: HalfSamples) -> None:
        self._models, self._target, self._halves = models, target, halves
        self.limits: dict[int, Reason] = {}
        self._latest: dict[tuple[int, ...], ModelTests] = {}

    def _forward(self, model: list[int]) -> ModelTests:
        """The target on those predictors. Only the latest is kept, so that memory does not grow with their number."""
        if tuple(model) not in self._latest:
            self._latest.clear()
            self._latest[tuple(model)] = self._models.model(self._target, model)
        return self._latest[tuple(model)]

    def in_model(self, predictor: int, model: list[int], subsets_tried: int) -> EdgeTests:
        """The predictor's tests in both directions."""
        others = [gene for gene in model if gene != predictor]
        forward = self._forward(model)
        position = model.index(predictor)
        own = forward.rejection(position)
        backward = self._models.model(predictor, [*others, self._target])
        if not (forward.converged and backward.converged):
            self.limits[predictor] = Reason(ReasonCode.NOT_CONVERGED)

        if others:
            against_own = own
            reverse = backward.rejection(len(others))
        else:
            against_own = self._models.rejection_of_reverse(self._target, predictor, forward)
            reverse = self._models.rejection_of_reverse(predictor, self._target, backward)
        own_fits = own.on_log_scale > DIRECTION_LOG_LEVEL
        # The reverse's own test matters only if this direction is rejected.
        is_rejected = against_own.on_best_scale <= DIRECTION_LOG_LEVEL
        reverse_fits = is_rejected and backward.test([len(others)]).log_p() > DIRECTION_LOG_LEVEL
        return EdgeTests(
            model=sorted(model),
            model_log_p=self.global_log_p(model),
            own=own,
            reverse=reverse,
            direction=direction_between(own=against_own, reverse=reverse, own_fits=own_fits, reverse_fits=reverse_fits),
            subsets_tried=subsets_tried,
            count=self._halves.count_rejections(forward.test([position])),
        )

    def global_log_p(self, model: list[int]) -> float:
        return self._forward(model).test(range(len(model))).log_p()

    def with_other_scale(self, tests: EdgeTests, predictor: int, model: list[int]) -> EdgeTests:
        """A predictor that fails alone on every scale may still pass in that model, on its best scale."""
        if tests.own.on_best_scale > SEARCH_LOG_LEVEL:
            return tests
        rescaled = self._forward(model).on_best_scale
        if rescaled is None:
            return tests
        log_p = max(tests.own.on_best_scale, rescaled.test([model.index(predictor)]).log_p())
        return replace(tests, own=Rejection(tests.own.on_log_scale, log_p))


def judge_counts(models: CountModels, target: int, predictors: list[int], cells: int, options: FitOptions) -> Outcome:
    """Test each of the predictors, the strongest first, in both directions.

    Counting noise leaves a large model little power, so a child could pass in one unseen. The search therefore starts
    from the smallest models and not from the largest.
    """
    search = _Search(models, target, HalfSamples(cells, options))
    if not options.search:
        tests = {predictor: search.in_model(predictor, predictors, 1) for predictor in predictors}
        return Outcome(search.global_log_p(predictors), tests, search.limits)

    alone = {predictor: search.in_model(predictor, [predictor], 1) for predictor in predictors}
    global_log_p = search.global_log_p(predictors[:_MOST_IN_A_MODEL])

    # Parents that depend on each other fail alone and pass together.
    tests = dict(alone)
    open_to_doubt = [gene for gene in predictors if gene not in search.limits]
    parents = [gene for gene in open_to_doubt if alone[gene].direction >= UNKNOWN_DIRECTION][:_MOST_IN_A_MODEL]
    failing = [gene for gene in parents if alone[gene].model_log_p <= SEARCH_LOG_LEVEL]
    if len(parents) > 1 and failing:
        passes_together = search.global_log_p(parents) > SEARCH_LOG_LEVEL
        for gene in failing:
            if passes_together:
                tests[gene] = search.in_model(gene, parents, 2)
            else:
                tests[gene] = search.with_other_scale(replace(alone[gene], subsets_tried=2), gene, parents)
    return Outcome(global_log_p, tests, search.limits)


def with_second_opinions(
    outcome: Outcome, models: CountModels, target: int, cells: int, options: FitOptions
) -> Outcome:
    """Let the pair's likelihoods judge an edge that the test on log counts passes both ways, or narrowly rejects."""
    search = _Search(models, target, HalfSamples(cells, options))
    tests = dict(outcome.tests)
    for predictor, first in outcome.tests.items():
        passes = first.model_log_p > SEARCH_LOG_LEVEL
        passes_both_ways = passes and first.direction_p > DIRECTION_LEVEL
        alone_log_p = outcome.alone_log_p.get(predictor, -np.inf)
        is_narrowly_rejected = not passes and np.log(NARROW_REJECTION_P) < alone_log_p <= SEARCH_LOG_LEVEL
        if not (passes_both_ways or is_narrowly_rejected):
            continue
        second = search.in_model(predictor, [predictor], subsets_tried=2)
        is_sound = predictor not in search.limits and second.model_log_p > SEARCH_LOG_LEVEL
        if is_sound and (is_narrowly_rejected or second.direction_p < first.direction_p):
            tests[predictor] = second
    return replace(outcome, tests=tests)
