"""The calibrated method: what the programs explain, what the data can show, and tests in both directions."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from wellspec_core._calibrated.association import Association, ThirdGenes, association, third_genes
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
from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.profiles import standard_scores
from wellspec_core._regression.programs import Programs
from wellspec_core._regression.splines import AdditiveSplines
from wellspec_core._thresholds import (
    DEEP_MEDIAN_COUNT,
    EXPLAINED_SHARE,
    LEAST_ASSOCIATION,
    LEAST_CELLS,
    LEAST_MEDIAN_COUNT,
    MOST_DEPTH_SHARE,
    MOST_ZEROS,
)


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
        values, name = self._raw[:, gene], self._expression.names[gene]
        if not self._has_likelihood:
            if self._is_counts and self._medians[gene] < LEAST_MEDIAN_COUNT:
                return Reason(ReasonCode.LOW_COUNTS, name)
            if values.min() == 0 and np.mean(values == 0) > MOST_ZEROS:
                return Reason(ReasonCode.MANY_ZEROS, name)
        return self.dominance(gene)

    def dominance(self, gene: int) -> Reason | None:
        """Given the depth and a gene that is much of it, all the other genes seem to compete with one another."""
        if self._expression is None or self._expression.totals is None:
            return None
        if np.mean(self._raw[:, gene] / self._expression.totals) <= MOST_DEPTH_SHARE:
            return None
        return Reason(ReasonCode.DOMINATES_DEPTH, self._expression.names[gene])

    def limit(self, predictor: int) -> Reason | None:
        """Why these cells cannot give that predictor a verdict, whatever the tests say."""
        if self.cells < LEAST_CELLS:
            return Reason(ReasonCode.FEW_CELLS)
        return self._gene_limit(self.target) or self._gene_limit(predictor)

    def least_association(self, predictor: int) -> float:
        """`LEAST_ASSOCIATION`, as it shows through the two genes' counting noise."""
        if not self._is_counts:
            return LEAST_ASSOCIATION
        return LEAST_ASSOCIATION * np.sqrt(self._counted[predictor].reliability * self._counted[-1].reliability)

    def third_genes(self) -> ThirdGenes:
        reliabilities = np.ones(len(self._scores))
        if self._is_counts:
            reliabilities = np.array([gene.reliability for gene in self._counted])
        return third_genes(self._scores, reliabilities)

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
        return self._has_likelihood and self._medians[[*predictors, self.target]].min() < DEEP_MEDIAN_COUNT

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
        outcome = judge_values(self._variables(programs), predictors, self._options)
        if self._has_likelihood and self._options.search:
            outcome = with_second_opinions(
                outcome, self._count_models(programs), self.target, self.cells, self._options
            )
        return outcome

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


def _reasons_not_to_test(
    genes: _Genes, associations: list[Association], sample: Sample, options: FitOptions
) -> dict[int, Reason]:
    """By predictor. Those that have one are kept out of the other predictors' models too."""
    shares_explained = genes.third_genes().shares_explained
    is_screen = options.search and sample.expression is not None
    reasons = {}
    for predictor, pair in enumerate(associations):
        is_weak = not (pair.outlasts_programs and pair.remaining > genes.least_association(predictor))
        dominance = genes.dominance(predictor) if is_screen else None
        if dominance is not None:
            reasons[predictor] = dominance
        elif genes.programs and is_weak and pair.program_share >= EXPLAINED_SHARE:
            reasons[predictor] = Reason(ReasonCode.PROGRAMS_EXPLAIN)
        elif out_of_reach := genes.out_of_reach(predictor):
            reasons[predictor] = out_of_reach
        elif genes.programs and is_weak:
            reasons[predictor] = Reason(ReasonCode.WEAK_GIVEN_PROGRAMS)
        elif is_screen and is_weak:
            reasons[predictor] = genes.limit(predictor) or Reason(ReasonCode.WEAK_ALONE)
        elif options.search and shares_explained[predictor] >= EXPLAINED_SHARE:
            reasons[predictor] = genes.limit(predictor) or Reason(ReasonCode.OTHERS_EXPLAIN)
    return reasons


class Calibrated(Method):
    """Holds its level on real counts, allows for shared programs, and also tests the reversed direction."""

    name = "calibrated"
    evidence_type = CalibratedEvidence
    effect_regressor = AdditiveSplines(interactions=True)
    foreign_arguments = ("g",)

    def gather(self, sample: Sample, options: FitOptions) -> CalibratedEvidence:
        genes = _Genes(sample, options)
        associations = genes.associations()
        untested = _reasons_not_to_test(genes, associations, sample, options)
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
