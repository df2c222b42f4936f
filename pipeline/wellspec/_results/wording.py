"""Words and colours that the terminal, the report and the plots share."""

from wellspec._methods import SCREEN_METHODS
from wellspec._results.evidence import EvidenceKind
from wellspec._results.summary import Summary
from wellspec_core.unstable import ValueScale

#: From Okabe and Ito's palette for colour-blind readers.
VERDICT_COLOURS = {"well_specified": "#0072b2", "not_well_specified": "#d55e00", "inconclusive": "#767676"}
KNOCKDOWN_COLOURS = {"confirmed": "#00805d", "contradicted": "#b0457f", "undecided": "#767676"}
#: For a gene that goes down, and one that goes up.
DOWN_COLOUR, UP_COLOUR = "#2166ac", "#b2182b"

EVIDENCE_TITLES = {
    EvidenceKind.CONFIRMED: "Confirmed by a knockdown",
    EvidenceKind.TO_TEST: "Well-specified, to test next",
    EvidenceKind.CONTRADICTED: "Contradicted by a knockdown",
    EvidenceKind.REJECTED: "Not well-specified",
    EvidenceKind.PROGRAMS: "Explained by shared programs",
    EvidenceKind.OPEN: "Undecided",
}


def words(name: str) -> str:
    """A verdict or status as it is written in a sentence."""
    return name.replace("well_", "well-").replace("_", " ")


def counted(count: int, noun: str) -> str:
    """As in "1 edge" and "1,200 edges"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def expression_scale(summary: Summary) -> str:
    """What the plots' axes show."""
    method = SCREEN_METHODS[summary["settings"]["method"]]
    return method.scale_name(summary["input"]["is_counts"], summary["input"]["depth_adjusted"])


def change_name(summary: Summary) -> str:
    """What the columns called log2fc hold."""
    names: dict[str | None, str] = {ValueScale.LOG: "difference / ln 2", ValueScale.READINGS: "difference"}
    return names.get(summary["input"].get("value_scale"), "log2FC")


def lacks_effects(summary: Summary) -> bool:
    """Had the run knockdown cells, but a release that did not yet measure their effects?"""
    return summary["perturbations"] is None and summary["counts"]["knockdown_cells_of_screened_genes"] > 0


def sham_kind(summary: Summary) -> str:
    """What the shams are."""
    shams, checks = summary["sham_check"], summary["specificity"]
    if shams is None or shams["column"] is None:
        return "random sets of controls"
    is_of_samples = checks is not None and shams["column"] == checks["sample_column"]
    return "samples of controls" if is_of_samples else "non-targeting guides"


def repeats_sentence(summary: Summary) -> str:
    """How far the network from half of the guides or cells is that of the other half."""
    direct = None if summary["network"] is None else summary["network"]["halves"]["direct"]
    if direct is None or not direct["calls"]:
        return "Neither half of the guides or cells gave a direct call, so none could be checked on the other half."
    share = direct["repeated"] / direct["calls"]
    return (
        "As a check, the network was found again in each half of the guides or cells. The two halves made "
        f"{counted(direct['calls'], 'direct call')} in all, and {share:.0%} of those were made by the other half too."
    )
