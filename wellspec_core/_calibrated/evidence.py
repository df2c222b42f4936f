"""The calibrated method's evidence on a target, and the rule that turns it into verdicts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri_exp

from wellspec_core._calibrated.association import Association
from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._thresholds import BLAME_SHARE, CLEAR_ASSOCIATION, DIRECTION_LEVEL, PROGRAM_DISCOUNT
from wellspec_core._verdicts import INCONCLUSIVE, NOT_WELL_SPECIFIED, WELL_SPECIFIED, Assessment

UNKNOWN_DIRECTION = 0.5
DIRECTION_LOG_LEVEL = np.log(DIRECTION_LEVEL)


@dataclass(frozen=True)
class Rejection:
    """The log p-value against a model where its noise adds on the log scale, and on the scale that suits it best.

    Other scales are tried only if the first rejects it.
    """

    on_log_scale: float
    on_best_scale: float


def direction_between(*, own: Rejection, reverse: Rejection, own_fits: bool, reverse_fits: bool) -> float:
    """From 0 for the reverse to 1 for this direction.

    A direction is known only if it fits on the log scale and the other is rejected on every scale. Were it free to
    choose its own scale too, more reversed edges would pass than true ones.
    """
    if own_fits and reverse.on_best_scale <= DIRECTION_LOG_LEVEL:
        return float(expit(-ndtri_exp(reverse.on_best_scale)))
    if reverse_fits and own.on_best_scale <= DIRECTION_LOG_LEVEL:
        return float(expit(ndtri_exp(own.on_best_scale)))
    return UNKNOWN_DIRECTION


@dataclass(frozen=True)
class EdgeTests:
    """One predictor's tests in the model that judges it. P-values are stored as logs."""

    model: list[int]
    model_log_p: float
    own: Rejection
    reverse: Rejection
    direction: float
    subsets_tried: int
    count: int  # of half samples in which its own test rejects
    dropped: bool = False  # by the subset search, and then put back

    def corrected(self, log_p: float) -> float:
        """The p-value, times the subsets that were tried."""
        return min(float(np.exp(log_p)) * self.subsets_tried, 1)

    @property
    def direction_p(self) -> float:
        return self.corrected(self.reverse.on_best_scale)

    def passes_on_log_scale(self, alpha: float, alpha_tilde: float) -> bool:
        if self.model_log_p > np.log(alpha):
            return True
        blame_below = max(np.log(alpha_tilde), BLAME_SHARE * self.model_log_p)
        return not self.dropped and bool(self.own.on_log_scale > blame_below)

    def passes(self, alpha: float, alpha_tilde: float) -> bool:
        """On any plausible scale."""
        has_better_scale = self.own.on_best_scale > max(self.own.on_log_scale, np.log(alpha_tilde))
        return bool(has_better_scale) or self.passes_on_log_scale(alpha, alpha_tilde)


@dataclass(frozen=True)
class EdgeEvidence:
    """`limit` says why the edge can have no verdict, and `tests` is None where none were run."""

    association: Association
    limit: Reason | None
    tests: EdgeTests | None

    def verdict(self, alpha: float, alpha_tilde: float) -> tuple[str, Reason | None]:
        if self.limit is not None or self.tests is None:
            return INCONCLUSIVE, self.limit
        if not self.tests.passes(alpha, alpha_tilde):
            code = ReasonCode.PASSES_ONLY_WITHOUT if self.tests.dropped else ReasonCode.RESIDUAL_DEPENDS
            return NOT_WELL_SPECIFIED, Reason(code)
        if not self.tests.passes_on_log_scale(alpha, alpha_tilde):
            return INCONCLUSIVE, Reason(ReasonCode.PASSES_ON_OTHER_SCALE)
        if self.tests.corrected(self.tests.reverse.on_log_scale) > alpha_tilde:
            return INCONCLUSIVE, Reason(ReasonCode.REVERSE_FITS)
        if self.tests.direction_p > alpha_tilde:
            return INCONCLUSIVE, Reason(ReasonCode.REVERSE_FITS_OTHER_SCALE)
        return WELL_SPECIFIED, None

    @property
    def support(self) -> float:
        """From 0 to 1: the edge is real and points this way. The effect's size plays no part."""
        real = self.association.strength**2 / (self.association.strength**2 + CLEAR_ASSOCIATION**2)
        if self.limit is not None and self.limit.code is ReasonCode.PROGRAMS_EXPLAIN:
            real *= PROGRAM_DISCOUNT
        return real * (UNKNOWN_DIRECTION if self.tests is None else self.tests.direction)


@dataclass(frozen=True)
class CalibratedEvidence:
    """With an edge for each predictor."""

    log_p: float  # of the model with every predictor that could be tested
    edges: list[EdgeEvidence]
    n_fits: int
    has_programs: bool
    nonpositive_variance: float

    def model_of(self, predictor: int) -> list[int]:
        """An edge that was not tested stands alone."""
        tests = self.edges[predictor].tests
        return [predictor] if tests is None else tests.model

    def decide(self, alpha: float, alpha_tilde: float) -> Assessment:
        """A predictor passes unless falsified, and is well-specified if its reversed direction is falsified."""
        outcomes = [edge.verdict(alpha, alpha_tilde) for edge in self.edges]
        tests = [edge.tests for edge in self.edges]
        shares = [edge.association.program_share if self.has_programs else np.nan for edge in self.edges]
        return Assessment(
            p_value=float(np.exp(self.log_p)),
            counts=np.array([each.count if each else np.nan for each in tests]),
            n_fits=self.n_fits,
            well_specified=np.array([each is None or each.passes(alpha, alpha_tilde) for each in tests]),
            verdicts=np.array([verdict for verdict, _ in outcomes]),
            reasons=[str(reason or "") for _, reason in outcomes],
            model_p=np.exp([each.model_log_p if each else np.nan for each in tests]),
            proportion_p=np.full(len(tests), np.nan),
            predictor_p=np.exp([each.own.on_log_scale if each else np.nan for each in tests]),
            direction_p=np.array([each.direction_p if each else np.nan for each in tests]),
            direction=np.array([each.direction if each else np.nan for each in tests]),
            nonpositive_variance=self.nonpositive_variance,
            evidence=self,
            reason_codes=[reason for _, reason in outcomes],
            subsets_tried=np.array([each.subsets_tried if each else np.nan for each in tests]),
            program_share=np.array(shares),
            support=np.array([edge.support for edge in self.edges]),
        )
