"""Why an edge did not get the best verdict: a code, and the one place where it becomes a sentence."""

from dataclasses import dataclass
from enum import StrEnum

from wellspec_core._thresholds import LEAST_CELLS, LEAST_MEDIAN_COUNT, MOST_DEPTH_SHARE, MOST_ZEROS


class ReasonCode(StrEnum):
    """The kinds of reason. Their values are stored, so they never change."""

    RESIDUAL_DEPENDS = "residual_depends"
    PASSES_ONLY_WITHOUT = "passes_only_without"
    REVERSE_FITS = "reverse_fits"
    FEW_CELLS = "few_cells"
    LOW_COUNTS = "low_counts"
    MANY_ZEROS = "many_zeros"
    DOMINATES_DEPTH = "dominates_depth"
    OUT_OF_REACH = "out_of_reach"
    PROGRAMS_EXPLAIN = "programs_explain"
    WEAK_GIVEN_PROGRAMS = "weak_given_programs"
    OTHERS_EXPLAIN = "others_explain"
    NOT_CONVERGED = "not_converged"
    REVERSE_FITS_OTHER_SCALE = "reverse_fits_other_scale"
    PASSES_ON_OTHER_SCALE = "passes_on_other_scale"
    WEAK_ALONE = "weak_alone"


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
    ReasonCode.OUT_OF_REACH: _Wording("too few counts", "{gene} is mostly counting noise, for this number of cells"),
    ReasonCode.PROGRAMS_EXPLAIN: _Wording("shared programs explain it"),
    ReasonCode.WEAK_GIVEN_PROGRAMS: _Wording("too weak to tell from shared programs"),
    ReasonCode.OTHERS_EXPLAIN: _Wording("the other predictors explain it"),
    ReasonCode.NOT_CONVERGED: _Wording("the fit did not converge"),
    ReasonCode.REVERSE_FITS_OTHER_SCALE: _Wording("the reversed direction fits as well on another scale"),
    ReasonCode.PASSES_ON_OTHER_SCALE: _Wording("the model passes only on another scale than the log"),
    ReasonCode.WEAK_ALONE: _Wording("the two genes alone are hardly related"),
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
