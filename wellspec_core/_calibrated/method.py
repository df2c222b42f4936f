"""The calibrated method: what the programs explain, what the data can show, and tests in both directions."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from wellspec_core._calibrated.association import Association, association, explained_by_others, smooth_strengths
from wellspec_core._calibrated.counts.noise import CountedGene
from wellspec_core._calibrated.counts.reach import cells_needed
from wellspec_core._calibrated.counts.score_tests import CountModels
from wellspec_core._calibrated.counts.search import judge_counts, with_second_opinions
from wellspec_core._calibrated.evidence import CalibratedEvidence, EdgeEvidence
from wellspec_core._calibrated.expression import Variables, adjusted_expression, as_variables
from wellspec_core._calibrated.outcome import Outcome
from wellspec_core._calibrated.subset_search import judge_values, residual_tests
from wellspec_core._checks import Array
from wellspec_core._method import FitOptions, Method, Sample
from wellspec_core._reasons import LEAST_CELLS, LEAST_MEDIAN_COUNT, MOST_DEPTH_SHARE, MOST_ZEROS, Reason, ReasonCode
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.profiles import standard_scores
from wellspec_core._regression.programs import Programs
from wellspec_core._regression.splines import AdditiveSplines

# From this median count in every gene of a model, the test on log counts is as good as the likelihood.
_DEEP_MEDIAN_COUNT = 40
# Estimated programs hold a little of every gene, so conditioning on them can itself make correlations up to this size.
_LEAST_ASSOCIATION = 0.08
_MAIN_SHARE = 0.5  # programs are named as the reason only if they explain most of an association


class _Genes:
    """A sample's columns, the target last, in the forms that the method needs."""

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        self._raw = np.column_stack([sample.x, sample.y])
        self._expression, self._options = sample.expression, options
        self.cells = len(self._raw)
        self.target = self._raw.shape[1] - 1
        expression = sample.expression
        self._covariates = expression.covariates if expression else Covariates.none(self.cells)
        self.programs = expression.programs if expression and expression.programs else Programs.none(self.cells)
        self._is_counts = expression is not None and expression.is_counts
        self._medians = np.median(self._raw, axis=0)
        # The likelihood is for additive noise, and has its own curves.
        self._has_likelihood = self._is_counts and not options.model.scaled and options.regressor is None

    @cached_property
    def _counted(self) -> list[CountedGene]:
        return [CountedGene.of(np.ascontiguousarray(counts), self._covariates) for counts in self._raw.T]

    @cached_property
    def _scores(self) -> Array:
        return standard_scores(adjusted_expression(self._raw, self._covariates, is_counts=self._is_counts).T)

    def associations(self) -> list[Association]:
        return [
            association(self._scores[gene], self._scores[-1], self._programs_for([gene])) for gene in range(self.target)
        ]

    def _programs_for(self, predictors: list[int]) -> Programs:
        return self.programs.without([*predictors, self.target], self._scores)

    def _gene_limit(self, gene: int) -> Reason | None:
        if self._expression is None:
            return None
        values, name, totals = self._raw[:, gene], self._expression.names[gene], self._expression.totals
        if not self._has_likelihood:
            if self._is_counts and self._medians[gene] < LEAST_MEDIAN_COUNT:
                return Reason(ReasonCode.LOW_COUNTS, name)
            if values.min() == 0 and np.mean(values == 0) > MOST_ZEROS:
                return Reason(ReasonCode.MANY_ZEROS, name)
        if totals is not None and np.mean(values / totals) > MOST_DEPTH_SHARE:
            return Reason(ReasonCode.DOMINATES_DEPTH, name)
        return None

    def limit(self, predictor: int) -> Reason | None:
        """Why these cells cannot give that predictor a verdict, whatever the tests say."""
        if self.cells < LEAST_CELLS:
            return Reason(ReasonCode.FEW_CELLS)
        return self._gene_limit(self.target) or self._gene_limit(predictor)

    def least_association(self, predictor: int) -> float:
        """`_LEAST_ASSOCIATION`, as it shows through the two genes' counting noise."""
        if not self._is_counts:
            return _LEAST_ASSOCIATION
        return _LEAST_ASSOCIATION * np.sqrt(self._counted[predictor].reliability * self._counted[-1].reliability)

    def out_of_reach(self, predictor: int) -> Reason | None:
        """The noisier of the two genes, if counting noise leaves nothing to fit."""
        if self._expression is None or not self._has_likelihood:
            return None
        reliabilities = {gene: self._counted[gene].reliability for gene in (self.target, predictor)}
        if self.cells >= cells_needed(*reliabilities.values()):
            return None
        return Reason(
            ReasonCode.OUT_OF_REACH, self._expression.names[min(reliabilities, key=reliabilities.__getitem__)]
        )

    def _needs_likelihood(self, predictors: list[int]) -> bool:
        return self._has_likelihood and self._medians[[*predictors, self.target]].min() < _DEEP_MEDIAN_COUNT

    def _count_models(self, programs: Programs) -> CountModels:
        given = np.hstack([programs.lines, standard_scores(self._covariates.continuous.T).T])
        return CountModels(self._counted, programs.terms, given, self._options.seed)

    def _variables(self, programs: Programs) -> Variables:
        return as_variables(self._raw, self._expression and replace(self._expression, programs=programs))

    def judge(self, predictors: list[int]) -> Outcome:
        """The tests of those predictors, which come strongest first."""
        if not predictors:
            return Outcome()
        programs = self._programs_for(predictors)
        if self._needs_likelihood(predictors):
            return judge_counts(self._count_models(programs), self.target, predictors, self.cells, self._options)
        limits = {}
        if self._options.search:
            strengths = smooth_strengths(self._scores[predictors], self._scores[-1], programs)
            for position in np.flatnonzero(explained_by_others(*strengths)):
                limits[predictors[position]] = Reason(ReasonCode.OTHERS_EXPLAIN)
        direct = [predictor for predictor in predictors if predictor not in limits]
        outcome = judge_values(self._variables(programs), direct, self._options)
        if self._has_likelihood and self._options.search:
            outcome = with_second_opinions(
                outcome, self._count_models(programs), self.target, self.cells, self._options
            )
        return replace(outcome, limits=limits)

    def global_log_p(self, predictors: list[int]) -> float:
        """NaN if the fit does not converge."""
        programs = self._programs_for(predictors)
        if not self._needs_likelihood(predictors):
            return (
                residual_tests(self._variables(programs), self._options)
                .test(self.target, predictors, predictors)
                .log_p()
            )
        model = self._count_models(programs).model(self.target, predictors)
        return model.test(range(len(predictors))).log_p() if model.converged else np.nan


class Calibrated(Method):
    """Holds its level on real counts, allows for shared programs, and also tests the reversed direction."""

    name = "calibrated"
    evidence_type = CalibratedEvidence
    effect_regressor = AdditiveSplines(interactions=True)
    foreign_arguments = ("g",)

    def gather(self, sample: Sample, options: FitOptions) -> CalibratedEvidence:
        genes = _Genes(sample, options)
        associations = genes.associations()
        untested: dict[int, Reason] = {}
        for predictor, pair in enumerate(associations):
            reason = genes.out_of_reach(predictor)
            if genes.programs and not (pair.outlasts_programs and pair.remaining > genes.least_association(predictor)):
                if pair.program_share >= _MAIN_SHARE:
                    reason = Reason(ReasonCode.PROGRAMS_EXPLAIN)
                reason = reason or Reason(ReasonCode.WEAK_GIVEN_PROGRAMS)
            if reason is not None:
                untested[predictor] = reason
        tested = [predictor for predictor in range(genes.target) if predictor not in untested]
        outcome = genes.judge(sorted(tested, key=lambda predictor: -associations[predictor].strength))
        edges = []
        for predictor, pair in enumerate(associations):
            limit = untested.get(predictor) or genes.limit(predictor) or outcome.limits.get(predictor)
            edges.append(EdgeEvidence(pair, limit, outcome.tests.get(predictor)))
        has_programs = len(genes.programs) > 0
        return CalibratedEvidence(outcome.log_p, edges, 2 * options.splits, has_programs, outcome.nonpositive_variance)

    def global_p(self, sample: Sample, options: FitOptions) -> float:
        genes = _Genes(sample, options)
        return float(np.exp(genes.global_log_p(list(range(genes.target)))))
