"""The calibrated method's evidence on a target, and the rule that turns it into verdicts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from wellspec_core._calibrated.association import Association
from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._verdicts import INCONCLUSIVE, NOT_WELL_SPECIFIED, WELL_SPECIFIED, Assessment

# Where the model is only just rejected, no predictor's own test has much power. So carrying this share of the
# evidence against the model, on the log scale, is enough to fail.
_EVIDENCE_SHARE = 0.15
# Added to the evidence against each direction, so that weak evidence gives a direction near one half.
_PRIOR_EVIDENCE = 2
# The ranking. It uses fixed levels, so that `alpha` changes no rank.
_CLEAR_ASSOCIATION = 6  # standard errors, at which an association counts half
_EXPLAINED_DISCOUNT = 0.2  # for an association that programs or other predictors explain
_REJECTED_LOG_P = np.log(0.01)
_REJECTION_SCALE = 5  # in log p: so much more evidence against its own model halves an edge's support


@dataclass(frozen=True)
class EdgeTests:
    """One predictor's tests in the model that judges it. P-values are stored as logs."""

    model: list[int]
    model_log_p: float
    own_log_p: float
    reverse_log_p: float
    subsets_tried: int
    count: int  # of half samples in which its own test rejects
    dropped: bool = False  # by the subset search, and then put back
    preference: float | None = None  # Vuong's normal score for this direction's likelihood against the reverse's

    @property
    def direction_p(self) -> float:
        return min(np.exp(self.reverse_log_p) * self.subsets_tried, 1)

    @property
    def direction(self) -> float:
        """From 0 for the reverse to 1 for this direction."""
        if self.preference is not None:
            return float(expit(self.preference))
        both = 2 * _PRIOR_EVIDENCE - self.reverse_log_p - self.own_log_p
        return (_PRIOR_EVIDENCE - self.reverse_log_p) / both

    def passes(self, alpha: float, alpha_tilde: float) -> bool:
        if self.model_log_p > np.log(alpha):
            return True
        blame_below = max(np.log(alpha_tilde), _EVIDENCE_SHARE * self.model_log_p)
        return not self.dropped and bool(self.own_log_p > blame_below)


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
        if self.tests.direction_p > alpha_tilde:
            return INCONCLUSIVE, Reason(ReasonCode.REVERSE_FITS)
        return WELL_SPECIFIED, None

    @property
    def support(self) -> float:
        """From 0 to 1: the edge is real, points this way, and its model fits. The effect's size plays no part."""
        real = self.association.strength**2 / (self.association.strength**2 + _CLEAR_ASSOCIATION**2)
        if self.limit is not None and self.limit.code in (ReasonCode.PROGRAMS_EXPLAIN, ReasonCode.OTHERS_EXPLAIN):
            real *= _EXPLAINED_DISCOUNT
        if self.tests is None:
            return real / 2
        rejection = max(_REJECTED_LOG_P - self.tests.own_log_p, 0)
        return real * self.tests.direction / (1 + rejection / _REJECTION_SCALE)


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
            predictor_p=np.exp([each.own_log_p if each else np.nan for each in tests]),
            direction_p=np.array([each.direction_p if each else np.nan for each in tests]),
            direction=np.array([each.direction if each else np.nan for each in tests]),
            nonpositive_variance=self.nonpositive_variance,
            evidence=self,
            reason_codes=[reason for _, reason in outcomes],
            subsets_tried=np.array([each.subsets_tried if each else np.nan for each in tests]),
            program_share=np.array(shares),
            support=np.array([edge.support for edge in self.edges]),
        )
