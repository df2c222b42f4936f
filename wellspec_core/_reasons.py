"""Why an edge did not get the best verdict: a code, and the one place where it becomes a sentence."""

from dataclasses import dataclass
from enum import StrEnum

#: Below this many cells a pass says next to nothing. docs/validation.md measures it.
LEAST_CELLS = 500
#: Below this median count in the controls, counting noise decides the verdicts. docs/validation.md measures it.
LEAST_MEDIAN_COUNT = 30
#: Zeros are ties whose true values are unknown, and more of them than this bend the residuals.
MOST_ZEROS = 0.05
#: Given a sum that one gene dominates, that gene seems to lower every other.
MOST_DEPTH_SHARE = 0.25


class ReasonCode(StrEnum):
    """The kinds of reason. Their values are stored, so they never change."""

    RESIDUAL_DEPENDS = "residual_depends"
    PASSES_ONLY_WITHOUT = "passes_only_without"
    REVERSE_FITS = "reverse_fits"
    FEW_CELLS = "few_cells"
    LOW_COUNTS = "low_counts"
    MANY_ZEROS = "many_zeros"
    DOMINATES_DEPTH = "dominates_depth"


@dataclass(frozen=True)
class _Wording:
    topic: str
    detail: str = ""


_WORDING = {
    ReasonCode.RESIDUAL_DEPENDS: _Wording("the residual depends on it"),
    ReasonCode.PASSES_ONLY_WITHOUT: _Wording("the model passes only without it"),
    ReasonCode.REVERSE_FITS: _Wording("the reversed direction fits as well"),
    ReasonCode.FEW_CELLS: _Wording("too little power", f"fewer than {LEAST_CELLS} cells"),
    ReasonCode.LOW_COUNTS: _Wording("too few counts", f"the median of {{gene}} is below {LEAST_MEDIAN_COUNT} a cell"),
    ReasonCode.MANY_ZEROS: _Wording("too few counts", f"{{gene}} is zero in over {MOST_ZEROS:.0%} of the controls"),
    ReasonCode.DOMINATES_DEPTH: _Wording(
        "depth is not known apart from the gene", f"{{gene}} is over {MOST_DEPTH_SHARE:.0%} of all counts"
    ),
}


@dataclass(frozen=True)
class Reason:
    """A reason, and the gene that it is about, if any."""

    code: ReasonCode
    gene: str = ""

    @property
    def topic(self) -> str:
        """The reason in a few words that name no gene."""
        return _WORDING[self.code].topic

    def __str__(self) -> str:
        detail = _WORDING[self.code].detail.format(gene=self.gene)
        return f"{self.topic}: {detail}" if detail else self.topic
