"""What an assessment returns."""

from dataclasses import dataclass, field
from typing import Protocol

from wellspec_core._checks import Array
from wellspec_core._reasons import Reason

WELL_SPECIFIED = "well_specified"
NOT_WELL_SPECIFIED = "not_well_specified"
INCONCLUSIVE = "inconclusive"
VERDICTS = (WELL_SPECIFIED, NOT_WELL_SPECIFIED, INCONCLUSIVE)


@dataclass(frozen=True)
class Assessment:
    """The verdicts on one target's predictors. Arrays have an element per predictor; `assess` describes them.

    `well_specified` says only that a predictor was not falsified, so it is True for one that was never tested. To learn
    which edges are called well-specified, read `verdicts`.
    """

    p_value: float
    counts: Array
    n_fits: int
    well_specified: Array
    verdicts: Array
    reasons: list[str]
    model_p: Array
    proportion_p: Array
    predictor_p: Array
    direction_p: Array
    direction: Array
    nonpositive_variance: float
    evidence: "Evidence"
    reason_codes: list[Reason | None] = field(default_factory=list)
    subsets_tried: Array | None = None
    program_share: Array | None = None
    support: Array | None = None


class Evidence(Protocol):
    """All that a method computes from the data: a dataclass of plain values, which can be stored as JSON."""

    def model_of(self, predictor: int) -> list[int]:
        """The predictors of the model that judges this one."""

    def decide(self, alpha: float, alpha_tilde: float) -> Assessment:
        """Apply the significance levels. Nothing is fitted."""
