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


def null_check_sentence(summary: Summary) -> str:
    """The outcome of the null check, and the numbers behind it."""
    null = summary["null_check"]
    if null is None:
        return "not run"
    parts = []
    if null["rate"] is not None:
        outcome = "passed" if null["passed"] else "FAILED"
        parts.append(
            f"{outcome}, with false alarms in {null['false_alarms']} of {null['tests']} tests on shuffled controls "
            f"(up to {100 * summary['settings']['alpha']:g}% expected)"
        )
    if null["failed"]:
        parts.append(f"{null['failed']} test(s) could not be computed")
    if edge_null := null["without_edges"]:
        parts.append(f"{edge_null['calls']} of {edge_null['edges']:,} edges called where there are only programs")
    return "; ".join(parts) or "nothing to test"


def sham_kind(summary: Summary) -> str:
    """What the shams are."""
    shams, checks = summary["sham_check"], summary["specificity"]
    if shams is None or shams["column"] is None:
        return "random sets of controls"
    is_of_samples = checks is not None and shams["column"] == checks["sample_column"]
    return "samples of controls" if is_of_samples else "non-targeting guides"


def sham_check_sentence(summary: Summary) -> str:
    """The outcome of the sham check."""
    shams = summary["sham_check"]
    if shams is None:
        return "not run"
    kind = sham_kind(summary)
    return (
        f"{'passed' if shams['passed'] else 'FAILED'}, with effects in {shams['rate']:.1%} of {shams['tests']:,} tests "
        f"of {shams['shams']} {kind} ({shams['level']:.0%} expected)"
    )


def track_record_sentence(summary: Summary) -> str:
    """How the well-specified calls fared under knockdown."""
    record = summary["track_record"]
    settled = record["confirmed"] + record["contradicted"]
    if not settled:
        return "the well-specified calls are unchecked, since no knockdown settled one"
    tally = (
        f"knockdowns confirm {record['confirmed']:,} of the {counted(settled, 'well-specified call')} that they settle"
    )
    if record["passed"] is None:
        return f"too few to tell, so the calls are unchecked; {tally}"
    return f"{'passed' if record['passed'] else 'FAILED'}; {tally}"


def repeats_sentence(summary: Summary) -> str:
    """How far the network from half of the guides or cells is that of the other half."""
    direct = None if summary["network"] is None else summary["network"]["halves"]["direct"]
    if direct is None or not direct["calls"]:
        return "Half of the cells gave no direct call, so none could be checked on the other half."
    share = direct["repeated"] / direct["calls"]
    return f"Of {direct['calls']:,} direct calls from half of the guides or cells, the other half repeats {share:.0%}."
