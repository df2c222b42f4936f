"""The paper's algorithms: FOCI on residuals in sample (1), on one split (2) and over many splits (3)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._dependence.foci import Candidates
from wellspec_core._dependence.hsic import HalfSampleHsic
from wellspec_core._noise_models import NoiseModel, Residuals
from wellspec_core._paper.aggregation import aggregate_p_values
from wellspec_core._paper.proportion import proportion_test
from wellspec_core._random import derive_seed, random_stream
from wellspec_core._regression.regressor import Regressor, random_halves
from wellspec_core._verdicts import NOT_WELL_SPECIFIED, WELL_SPECIFIED, Assessment


def split_residuals(
    x: Array, y: Array, model: NoiseModel, regressor: Regressor, seed: int, split: int
) -> list[tuple[Array, Residuals]]:
    """For each half of that split, the larger first: its rows, and their residuals from a fit to the other half."""
    halves = random_halves(len(y), random_stream(seed, "split", split))
    moments = model.moments(y, lambda response: regressor.cross_predict(x, response, halves))
    return [(rows, model.residuals(y[rows], *(moment[rows] for moment in moments))) for rows in halves[::-1]]


def dependent_predictors(x: Array, residuals: Array, g: Callable[[Array], Array], seed: int) -> list[int]:
    """FOCI's choice for g(residuals)."""
    transformed = np.asarray(g(residuals), float)
    if transformed.shape != residuals.shape or not np.isfinite(transformed).all():
        raise ValueError("g must return one finite number for each residual.")
    return Candidates(np.ascontiguousarray(x.T), seed).select(transformed).selected.tolist()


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
        p_value, n_fits = aggregate_p_values(self.p_values), len(self.p_values)
        counts = np.array([sum(j in chosen for chosen in self.selections) for j in range(self.n_predictors)])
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
        )


def split_evidence(
    x: Array, y: Array, *, model: NoiseModel, regressor: Regressor, splits: int, seed: int
) -> SplitEvidence:
    """The loop of Algorithm 3."""
    hsic = HalfSampleHsic(x, 2 * splits, seed)
    p_values, selections, undefined = [], [], 0
    for split in range(splits):
        for half, (rows, residuals) in enumerate(split_residuals(x, y, model, regressor, seed, split)):
            fit_seed = derive_seed(seed, "fit", split, half)
            p_values.append(hsic.p_value(rows, residuals.values, fit_seed))
            selections.append(dependent_predictors(x[rows], residuals.values, model.g, fit_seed))
            undefined += int(residuals.undefined.sum())
    return SplitEvidence(x.shape[1], p_values, selections, undefined / (splits * len(y)) if model.scaled else np.nan)


def single_split_p(x: Array, y: Array, *, model: NoiseModel, regressor: Regressor, seed: int) -> float:
    """The global test on one half of one split."""
    rows, residuals = split_residuals(x, y, model, regressor, seed, 0)[0]
    return HalfSampleHsic(x, 1, seed).p_value(rows, residuals.values, seed)
