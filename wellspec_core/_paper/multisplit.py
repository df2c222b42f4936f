"""The paper's Algorithm 3: HSIC and FOCI on held-out residuals, over many splits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._dependence.foci import Candidates
from wellspec_core._dependence.hsic import HalfSampleHsic
from wellspec_core._method import FitOptions, Method, Sample
from wellspec_core._noise_models import NoiseModel, Residuals
from wellspec_core._paper.aggregation import aggregate_p_values
from wellspec_core._paper.proportion import proportion_test
from wellspec_core._random import derive_seed, random_stream
from wellspec_core._regression.boosting import BoostedTrees
from wellspec_core._regression.regressor import Regressor, random_halves
from wellspec_core._verdicts import NOT_WELL_SPECIFIED, WELL_SPECIFIED, Assessment


def split_residuals(
    x: Array, y: Array, model: NoiseModel, regressor: Regressor, seed: int, split: int
) -> list[tuple[Array, Residuals]]:
    """For each half of that split, the larger first: its rows, and their residuals from a fit to the other half."""
    halves = random_halves(len(y), random_stream(seed, "split", split))
    moments = model.moments(y, lambda response: regressor.cross_predict(x, response, halves))
    fits = []
    for rows in reversed(halves):
        moments_of_half = [moment[rows] for moment in moments]
        fits.append((rows, model.residuals(y[rows], *moments_of_half)))
    return fits


def dependent_predictors(x: Array, residuals: Array, g: Callable[[Array], Array], seed: int) -> list[int]:
    """FOCI's choice for g(residuals)."""
    transformed = np.asarray(g(residuals), float)
    if transformed.shape != residuals.shape or not np.isfinite(transformed).all():
        raise ValueError("g must return one finite number for each residual.")
    candidates = Candidates(np.ascontiguousarray(x.T), seed)
    return candidates.select(transformed).selected.tolist()


@dataclass(frozen=True)
class SplitEvidence:
    """Per fit, HSIC's p-value and the predictors that FOCI selected."""

    n_predictors: int
    p_values: list[float]
    selections: list[list[int]]
    nonpositive_variance: float

    def model_of(self, predictor: int) -> list[int]:
        """One model, with every predictor, judges them all."""
        return list(range(self.n_predictors))

    def decide(self, alpha: float, alpha_tilde: float) -> Assessment:
        """The decision rule of Algorithm 3."""
        p_value = aggregate_p_values(self.p_values)
        n_fits = len(self.p_values)
        counts = np.zeros(self.n_predictors, int)
        for selection in self.selections:
            counts[selection] += 1
        untested = np.full(self.n_predictors, np.nan)
        proportion_p = proportion_test(counts, n_fits) if p_value <= alpha else untested
        passes = (p_value > alpha) | (proportion_p <= alpha_tilde)
        return Assessment(
            p_value=p_value,
            counts=counts,
            n_fits=n_fits,
            well_specified=passes,
            verdicts=np.where(passes, WELL_SPECIFIED, NOT_WELL_SPECIFIED),
            reasons=[""] * self.n_predictors,
            model_p=np.full(self.n_predictors, p_value),
            proportion_p=proportion_p,
            predictor_p=untested,
            direction_p=untested,
            direction=untested,
            nonpositive_variance=self.nonpositive_variance,
            evidence=self,
            reason_codes=[None] * self.n_predictors,
        )


class Paper(Method):
    """The published method. It takes the values as they are."""

    name = "paper"
    evidence_type = SplitEvidence
    effect_regressor = BoostedTrees()
    foreign_arguments = ("covariates", "counts", "totals", "programs", "search")

    def _fits(self, sample: Sample, options: FitOptions, split: int) -> list[tuple[Array, Residuals]]:
        regressor = options.regressor or self.effect_regressor
        return split_residuals(sample.x, sample.y, options.model, regressor, options.seed, split)

    def gather(self, sample: Sample, options: FitOptions) -> SplitEvidence:
        hsic = HalfSampleHsic(sample.x, 2 * options.splits, options.seed)
        p_values, selections = [], []
        undefined = 0
        for split in range(options.splits):
            for half, (rows, residuals) in enumerate(self._fits(sample, options, split)):
                fit_seed = derive_seed(options.seed, "fit", split, half)
                p_values.append(hsic.p_value(rows, residuals.values, fit_seed))
                selections.append(dependent_predictors(sample.x[rows], residuals.values, options.model.g, fit_seed))
                undefined += int(residuals.undefined.sum())
        undefined_share = undefined / (options.splits * len(sample.y)) if options.model.scaled else np.nan
        return SplitEvidence(sample.x.shape[1], p_values, selections, undefined_share)

    def global_p(self, sample: Sample, options: FitOptions) -> float:
        """On one half of one split."""
        rows, residuals = self._fits(sample, options, 0)[0]
        return HalfSampleHsic(sample.x, 1, options.seed).p_value(rows, residuals.values, options.seed)
