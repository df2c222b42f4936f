"""The calibrated method's evidence and decision rule: the subset search, the tests in both directions, the limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wellspec_core._calibrated.residual_tests import ResidualTests
from wellspec_core._checks import Array
from wellspec_core._noise_models import NoiseModel
from wellspec_core._random import random_stream
from wellspec_core._regression.design import Covariates
from wellspec_core._regression.regressor import Regressor, random_halves
from wellspec_core._verdicts import INCONCLUSIVE, NOT_WELL_SPECIFIED, WELL_SPECIFIED, Assessment

#: The level of the subset search and of the half-sample counts. It is fixed, so that `alpha` changes no fit.
SEARCH_LEVEL = 0.05
LEAST_CELLS = 500
_EVIDENCE_SHARE = 0.15


@dataclass(frozen=True)
class CalibratedEvidence:
    """P-values are stored as logs. Lists have an element per predictor, except `kept`."""

    log_p: float  # of the model with every predictor
    kept: list[int]
    subsets_tried: int
    model_log_p: list[float]
    predictor_log_p: list[float]
    direction_log_p: list[float]
    counts: list[int]
    n_fits: int
    limits: list[str]  # why the data cannot support a verdict, or ""
    nonpositive_variance: float

    def model_of(self, predictor: int) -> list[int]:
        """The kept predictors, with this one put back if the search dropped it."""
        return sorted({*self.kept, predictor})

    def decide(self, alpha: float, alpha_tilde: float) -> Assessment:
        """A predictor passes unless falsified, and is well-specified if its reversed direction is falsified."""
        model, own, reverse = (np.array(v) for v in (self.model_log_p, self.predictor_log_p, self.direction_log_p))
        kept = np.isin(np.arange(len(own)), self.kept)
        # Where the model is only just rejected, no predictor's own test has much power. So carrying a share of the
        # evidence against the model is enough to fail.
        blamed = own <= np.maximum(np.log(alpha_tilde), _EVIDENCE_SHARE * model)
        passes = (model > np.log(alpha)) | (kept & ~blamed)
        direction_p = np.minimum(np.exp(reverse) * self.subsets_tried, 1)
        verdicts, reasons = [], []
        for at, limit in enumerate(self.limits):
            if limit:
                verdict, reason = INCONCLUSIVE, limit
            elif not passes[at]:
                reason = "the residual depends on it" if kept[at] else "the model passes only without it"
                verdict = NOT_WELL_SPECIFIED
            elif direction_p[at] > alpha_tilde:
                verdict, reason = INCONCLUSIVE, "the reversed direction fits as well"
            else:
                verdict, reason = WELL_SPECIFIED, ""
            verdicts.append(verdict)
            reasons.append(reason)
        return Assessment(
            p_value=float(np.exp(self.log_p)),
            counts=np.array(self.counts),
            n_fits=self.n_fits,
            well_specified=passes,
            verdicts=np.array(verdicts),
            reasons=reasons,
            model_p=np.exp(model),
            proportion_p=np.full(len(own), np.nan),
            predictor_p=np.exp(own),
            direction_p=direction_p,
            # The reverse's share of the evidence against both directions; 2 on each side draws weak evidence to 1/2.
            direction=(2 - reverse) / (4 - reverse - own),
            nonpositive_variance=self.nonpositive_variance,
            evidence=self,
        )


def _search_subsets(tests: ResidualTests, count: int, search: bool) -> tuple[list[int], dict[tuple[int, ...], float]]:
    """The best of the largest subsets that pass, or every predictor if none does; and each tried subset's log p."""
    tried: dict[tuple[int, ...], float] = {}
    for size in range(count, 0, -1) if search else [count]:
        subsets = list(combinations(range(count), size))
        tried |= {subset: tests.test(count, list(subset), list(subset)).log_p() for subset in subsets}
        if tried[best := max(subsets, key=tried.__getitem__)] > np.log(SEARCH_LEVEL):
            return list(best), tried
    return list(range(count)), tried


def calibrated_evidence(
    x: Array,
    y: Array,
    *,
    model: NoiseModel,
    regressor: Regressor | None,
    splits: int,
    seed: int,
    search: bool = False,
    covariates: Covariates | None = None,
    counting_noise: Array | None = None,
    limits: Sequence[str] = (),
) -> CalibratedEvidence:
    """Test each predictor in both directions. `counting_noise` and `limits` cover the columns of x, then y."""
    n, target = x.shape
    covariates = covariates or Covariates.none(n)
    tests = ResidualTests(np.column_stack([x, y]), covariates, model, regressor, counting_noise, seed)
    kept, tried = _search_subsets(tests, target, search)
    halves = [half for split in range(splits) for half in random_halves(n, random_stream(seed, "split", split))]
    limits = limits or [""] * (target + 1)
    too_few = f"too little power: fewer than {LEAST_CELLS} cells" if n < LEAST_CELLS else ""
    model_log_p, own, reverse, counts = [], [], [], []
    for predictor in range(target):
        among = sorted({*kept, predictor})
        dependence = tests.test(target, among, [predictor])
        model_log_p.append(tried[tuple(among)])
        own.append(dependence.log_p())
        counts.append(sum(dependence.log_p(half) <= np.log(SEARCH_LEVEL) for half in halves))
        others = [index for index in among if index != predictor]
        reverse.append(tests.test(predictor, [*others, target], [target]).log_p())
    return CalibratedEvidence(
        log_p=tried[tuple(range(target))],
        kept=kept,
        subsets_tried=len(tried),
        model_log_p=model_log_p,
        predictor_log_p=own,
        direction_log_p=reverse,
        counts=[int(count) for count in counts],
        n_fits=len(halves),
        limits=[too_few or limits[target] or limit for limit in limits[:target]],
        nonpositive_variance=tests.fit(target, kept).nonpositive_share if model.scaled else np.nan,
    )


def calibrated_global_p(
    x: Array,
    y: Array,
    *,
    model: NoiseModel,
    regressor: Regressor | None,
    seed: int,
    covariates: Covariates,
    counting_noise: Array | None,
    **_for_verdicts: object,
) -> float:
    """The global test of the model with every predictor, and nothing else."""
    predictors = list(range(x.shape[1]))
    tests = ResidualTests(np.column_stack([x, y]), covariates, model, regressor, counting_noise, seed)
    return float(np.exp(tests.test(len(predictors), predictors, predictors).log_p()))
