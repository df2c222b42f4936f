"""Tests on the hidden rates: each predictor alone, and then with others where that is needed."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from wellspec_core._calibrated.association import explained_by_others
from wellspec_core._calibrated.counts.score_tests import CountModels, ModelTests
from wellspec_core._calibrated.evidence import EdgeTests
from wellspec_core._calibrated.outcome import SEARCH_LOG_LEVEL, HalfSamples, Outcome
from wellspec_core._method import FitOptions
from wellspec_core._reasons import Reason, ReasonCode

_MOST_IN_A_MODEL = 4  # more predictors than this would need more nodes
_DECIDED_P = 0.01  # fixed, so that `alpha_tilde` changes no fit
# Up to about 200 counts, what its correction for counting leaves makes the test on log counts narrowly reject one true
# pair in eight. A clearer rejection stands.
_NARROW_LOG_P = np.log(1e-3)
_CLEARLY_A_CHILD = -2  # Vuong's score


class _Search:
    def __init__(self, models: CountModels, target: int, halves: HalfSamples) -> None:
        self._models, self._target, self._halves = models, target, halves
        self.limits: dict[int, Reason] = {}
        self._latest: dict[tuple[int, ...], ModelTests] = {}
        self._strength_alone: dict[int, float] = {}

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
        own = forward.test([model.index(predictor)])
        if others:
            reverse = self._models.model(predictor, [*others, self._target])
            reverse_converged = reverse.converged
            preference = None
            reverse_log_p = reverse.test([len(others)]).log_p()
        else:
            self._strength_alone[predictor] = forward.strength(0)
            # Were the reversed model true, this one could not fit better. That finds far more than its own tests do.
            reverse_converged = self._models.direction(self._target, predictor).converged
            preference = self._models.preference(predictor, self._target)
            reverse_log_p = float(log_ndtr(-preference))
        if not (forward.converged and reverse_converged):
            self.limits[predictor] = Reason(ReasonCode.NOT_CONVERGED)
        return EdgeTests(
            model=sorted(model),
            model_log_p=self.global_log_p(model),
            own_log_p=own.log_p(),
            reverse_log_p=reverse_log_p,
            subsets_tried=subsets_tried,
            count=self._halves.count_rejections(own),
            preference=preference,
        )

    def global_log_p(self, model: list[int]) -> float:
        return self._forward(model).test(range(len(model))).log_p()

    def is_explained(self, predictor: int, model: list[int]) -> bool:
        """Do the model's other predictors account for this one? Each must have been tested alone."""
        together = self._forward(model)
        strengths_together = np.array([together.strength(position) for position in range(len(model))])
        strengths_alone = np.array([self._strength_alone[gene] for gene in model])
        return bool(explained_by_others(strengths_together, strengths_alone)[model.index(predictor)])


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
    strongest = predictors[:_MOST_IN_A_MODEL]
    global_log_p = search.global_log_p(strongest)
    for predictor in predictors:
        model = strongest if predictor in strongest else [*strongest[:-1], predictor]
        if len(model) > 1 and search.is_explained(predictor, model):
            search.limits.setdefault(predictor, Reason(ReasonCode.OTHERS_EXPLAIN))

    # Parents that depend on each other fail alone and pass together.
    tests = dict(alone)
    open_to_doubt = [gene for gene in predictors if gene not in search.limits]
    parents = [gene for gene in open_to_doubt if (alone[gene].preference or 0) > _CLEARLY_A_CHILD][:_MOST_IN_A_MODEL]
    failing = [gene for gene in parents if alone[gene].model_log_p <= SEARCH_LOG_LEVEL]
    if len(parents) > 1 and failing:
        passes_together = search.global_log_p(parents) > SEARCH_LOG_LEVEL
        for gene in failing:
            tests[gene] = (
                search.in_model(gene, parents, 2) if passes_together else replace(alone[gene], subsets_tried=2)
            )
    return Outcome(global_log_p, tests, search.limits)


def with_second_opinions(
    outcome: Outcome, models: CountModels, target: int, cells: int, options: FitOptions
) -> Outcome:
    """Let the pair's likelihoods judge an edge that the test on log counts passes both ways, or narrowly rejects."""
    search = _Search(models, target, HalfSamples(cells, options))
    tests = dict(outcome.tests)
    for predictor, first in outcome.tests.items():
        passes = first.model_log_p > SEARCH_LOG_LEVEL
        passes_both_ways = passes and first.direction_p > _DECIDED_P
        alone_log_p = outcome.alone_log_p.get(predictor, -np.inf)
        is_narrowly_rejected = not passes and _NARROW_LOG_P < alone_log_p <= SEARCH_LOG_LEVEL
        if not (passes_both_ways or is_narrowly_rejected):
            continue
        second = search.in_model(predictor, [predictor], subsets_tried=2)
        is_sound = predictor not in search.limits and second.model_log_p > SEARCH_LOG_LEVEL
        if is_sound and (is_narrowly_rejected or second.direction_p < first.direction_p):
            tests[predictor] = second
    return replace(outcome, tests=tests)
