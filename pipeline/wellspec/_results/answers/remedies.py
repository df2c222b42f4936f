"""The fifth question: what could not be decided, and what would decide it?"""

from collections import Counter

from wellspec._results.answers.records import Answer, Point
from wellspec._results.evidence import Reach
from wellspec._results.summary import Summary
from wellspec._results.wording import counted
from wellspec_core.unstable import LEAST_CELLS, KnockdownReason, Reason, ReasonCode

_DEEPER = "deeper sequencing would help, and more cells would not"
_REMEDIES = {
    ReasonCode.FEW_CELLS: f"a verdict takes at least {LEAST_CELLS} control cells",
    ReasonCode.OUT_OF_REACH: "more cells or deeper sequencing would help",
    ReasonCode.LOW_COUNTS: _DEEPER,
    ReasonCode.MANY_ZEROS: _DEEPER,
    ReasonCode.DOMINATES_DEPTH: (
        "more cells will not help; if the input has only some of the genes, pass whole-cell totals with --depth-key"
    ),
    ReasonCode.REVERSE_FITS: "more cells may help, unless the relation is straight and its noise normal",
    ReasonCode.WEAK_GIVEN_PROGRAMS: "more cells help only some; perturbing the predictor would",
    ReasonCode.OTHERS_EXPLAIN: "more cells will not help; perturb the predictor, alone and with the others",
    ReasonCode.REVERSE_FITS_OTHER_SCALE: "more cells seldom help; perturbing either gene would",
    ReasonCode.PASSES_ON_OTHER_SCALE: "more cells will not help; perturbing the predictor would",
    ReasonCode.NOT_CONVERGED: "perturbing the predictor would decide it",
}
_IN_GENERAL = "perturbing the predictor would decide it"

_TOO_FEW = "Too little power in the knockdown", "more perturbed cells would help"
_NOT_WORKING = "Knockdown not seen to work", "try other guides, or check the protein"
_KNOCKDOWN_REMEDIES = {
    KnockdownReason.FEW_CELLS: _TOO_FEW,
    KnockdownReason.IMPRECISE: _TOO_FEW,
    KnockdownReason.FAILED: _NOT_WORKING,
    KnockdownReason.WRONG_WAY: _NOT_WORKING,
    KnockdownReason.NOT_MEASURABLE: ("Target not measurable in the knockdown", "deeper sequencing may help"),
    KnockdownReason.NO_PREDICTION: ("No clear prediction for the knockdown", "more control cells may help"),
    KnockdownReason.ONE_GUIDE: ("Only one guide moves the target", "further guides would settle it"),
    KnockdownReason.NEARBY: ("Target near the perturbed gene", "perturbing its RNA or protein would settle it"),
    KnockdownReason.CURVE_TURNS: ("Knockdown beyond the controls' range", "a weaker knockdown would help"),
}


def _reach_text(reach: Reach) -> str:
    if not reach["with_both"]:
        return f"even {reach['factor']} times the control cells and the depth would make none testable"
    return (
        f"{reach['factor']} times the control cells would make {reach['with_more_cells']:,} testable, "
        f"{reach['factor']} times the depth {reach['with_more_depth']:,}, and both {reach['with_both']:,}"
    )


def _control_points(summary: Summary) -> list[Point]:
    undecided = summary["undecided"]
    points = []
    if undecided["distrusted"]:
        has_failed = summary["track_record"]["passed"] is False
        cause = "the track record failed" if has_failed else "a knockdown confirms the reverse"
        points.append(Point(f"Well-specified, but {cause} ({undecided['distrusted']:,})", "not one to follow up"))
    if not undecided["by_reason"] and undecided["edges"] > undecided["distrusted"]:
        # An earlier release stored no codes.
        points += [
            Point(f"{topic.capitalize()} ({count:,})", "", "") for topic, count in summary["inconclusive"].items()
        ]
    for name, count in undecided["by_reason"].items():
        code = ReasonCode(name)
        remedy = _REMEDIES.get(code, _IN_GENERAL)
        if code is ReasonCode.OUT_OF_REACH and undecided["reach"] is not None:
            remedy = _reach_text(undecided["reach"])
        points.append(Point(f"{Reason(code).topic.capitalize()} ({count:,})", remedy))
    return points


def knockdown_points(summary: Summary) -> list[Point]:
    """Why no knockdown settled the same edges."""
    undecided = summary["undecided"]
    points = []
    if summary["perturbations"] is not None and undecided["not_perturbed"]:
        points.append(Point(f"Predictor not perturbed ({undecided['not_perturbed']:,})", "add guides against it"))
    counts: Counter[tuple[str, str]] = Counter()
    for name, count in undecided["by_knockdown_reason"].items():
        counts[_KNOCKDOWN_REMEDIES[KnockdownReason[name.upper()]]] += count
    return points + [Point(f"{topic} ({count:,})", remedy) for (topic, remedy), count in counts.most_common()]


def undecided(summary: Summary) -> Answer:
    """Why the controls did not decide these edges, the most common reason first."""
    open_edges, all_edges = summary["undecided"]["edges"], sum(summary["verdicts"].values())
    return Answer(
        "What could not be decided, and what would decide it?",
        f"{open_edges:,} of {counted(all_edges, 'edge')}" if open_edges else "No edge is left undecided",
        _control_points(summary),
    )
