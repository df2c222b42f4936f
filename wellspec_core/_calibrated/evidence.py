"""The calibrated method's evidence on a target, and the rule that turns it into verdicts."""

from dataclasses import dataclass

import numpy as np

from wellspec_core._reasons import Reason, ReasonCode
from wellspec_core._verdicts import INCONCLUSIVE, NOT_WELL_SPECIFIED, WELL_SPECIFIED, Assessment

# Where the model is only just rejected, no predictor's own test has much power. So carrying this share of the
# evidence against the model, on the log scale, is enough to fail.
_EVIDENCE_SHARE = 0.15
# Added to the evidence against each direction, so that weak evidence gives a direction near one half.
_PRIOR_EVIDENCE = 2


@dataclass(frozen=True)
class CalibratedEvidence:
    """P-values are stored as logs. Lists have an element per predictor, except `kept`."""

    log_p: float  # of the model with every predictor
    kept: list[int]  # the predictors that the subset search kept
    subsets_tried: int
    model_log_p: list[float]
    predictor_log_p: list[float]
    direction_log_p: list[float]
    counts: list[int]
    n_fits: int
    limits: list[Reason | None]  # why the data cannot support a verdict
    nonpositive_variance: float

    def model_of(self, predictor: int) -> list[int]:
        """The kept predictors, with this one put back if the search dropped it."""
        return sorted({*self.kept, predictor})

    def _passes(self, predictor: int, alpha: float, alpha_tilde: float) -> bool:
        model_log_p = self.model_log_p[predictor]
        if model_log_p > np.log(alpha):
            return True
        blame_below = max(np.log(alpha_tilde), _EVIDENCE_SHARE * model_log_p)
        return predictor in self.kept and bool(self.predictor_log_p[predictor] > blame_below)

    def _verdict(self, predictor: int, passes: bool, reverse_rejected: bool) -> tuple[str, Reason | None]:
        if self.limits[predictor] is not None:
            return INCONCLUSIVE, self.limits[predictor]
        if not passes and predictor in self.kept:
            return NOT_WELL_SPECIFIED, Reason(ReasonCode.RESIDUAL_DEPENDS)
        if not passes:
            return NOT_WELL_SPECIFIED, Reason(ReasonCode.PASSES_ONLY_WITHOUT)
        if not reverse_rejected:
            return INCONCLUSIVE, Reason(ReasonCode.REVERSE_FITS)
        return WELL_SPECIFIED, None

    def decide(self, alpha: float, alpha_tilde: float) -> Assessment:
        """A predictor passes unless falsified, and is well-specified if its reversed direction is falsified."""
        forward = np.array(self.predictor_log_p)
        reverse = np.array(self.direction_log_p)
        direction_p = np.minimum(np.exp(reverse) * self.subsets_tried, 1)
        passes, verdicts, reasons = [], [], []
        for predictor in range(len(forward)):
            passes.append(self._passes(predictor, alpha, alpha_tilde))
            verdict, reason = self._verdict(predictor, passes[-1], direction_p[predictor] <= alpha_tilde)
            verdicts.append(verdict)
            reasons.append(reason)
        return Assessment(
            p_value=float(np.exp(self.log_p)),
            counts=np.array(self.counts),
            n_fits=self.n_fits,
            well_specified=np.array(passes),
            verdicts=np.array(verdicts),
            reasons=[str(reason or "") for reason in reasons],
            model_p=np.exp(self.model_log_p),
            proportion_p=np.full(len(forward), np.nan),
            predictor_p=np.exp(forward),
            direction_p=direction_p,
            # The reverse's share of the evidence against both directions.
            direction=(_PRIOR_EVIDENCE - reverse) / (2 * _PRIOR_EVIDENCE - reverse - forward),
            nonpositive_variance=self.nonpositive_variance,
            evidence=self,
            reason_codes=reasons,
            subsets_tried=self.subsets_tried,
        )
