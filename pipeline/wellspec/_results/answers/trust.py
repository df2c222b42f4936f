"""The first question: did the perturbations work, and can the tests be trusted?"""

import pandas as pd

from wellspec._results.answers.records import Answer, Point
from wellspec._results.summary import Summary
from wellspec._results.wording import (
    counted,
    lacks_effects,
    null_check_sentence,
    sham_check_sentence,
    track_record_sentence,
)
from wellspec.errors import listing
from wellspec_core.unstable import WELL_SPECIFIED

_NAMED_FAILURES = 4


def _perturbation_headline(summary: Summary) -> str:
    perturbations = summary["perturbations"]
    if perturbations is None:
        return "Perturbations not measured" if lacks_effects(summary) else "No perturbations to check"
    if not perturbations["on_target_tested"]:
        return "No perturbation could be checked on its own gene"
    moved = "raised" if perturbations["direction"] == "up" else "lowered"
    return f"{perturbations['worked']:,} of {perturbations['on_target_tested']:,} {moved} their own gene"


def _perturbation_points(summary: Summary, table: pd.DataFrame) -> list[Point]:
    perturbations = summary["perturbations"]
    if perturbations is None:
        if lacks_effects(summary):
            return [Point("Earlier release", "run the screen again to test every perturbation and judge the edges")]
        return []
    text = f"{perturbations['move_other_genes']:,} move other genes"
    if unchecked := perturbations["count"] - perturbations["on_target_tested"]:
        text += f"; {unchecked:,} could not be checked on their own gene"
    points = [Point(counted(perturbations["count"], "perturbation"), text)]
    failed = table.loc[table["worked"].eq(False).fillna(False), "perturbation"]
    if len(failed):
        names = listing(failed, _NAMED_FAILURES)
        points.append(Point("Not seen to work", f"{names} (a knockout can work and keep its RNA)"))
    return points


def _specificity_points(summary: Summary) -> list[Point]:
    checks = summary["specificity"]
    if checks is None:
        return []
    parts = []
    if not checks["with_guides"]:
        parts.append("guides not compared, as no column names them")
    else:
        parts.append(
            f"{len(checks['discordant_guides']):,} discordant and {counted(checks['weak_guides'], 'weak guide')}"
        )
    if checks["one_guide"]:
        parts.append(f"{counted(checks['one_guide'], 'target')} with one guide could not be checked")
    if checks["sample_column"] is not None:
        parts.append(f"variation by {checks['sample_column']!r} allowed for")
    if checks["many_escape"]:
        parts.append(f"many cells escape {checks['many_escape']:,}")
    if checks["with_position"]:
        parts.append(f"{counted(checks['nearby_effects'], 'effect')} on neighbours")
    else:
        parts.append("neighbours not checked, for want of positions")
    return [Point("Is it the gene", "; ".join(parts))]


def trust(summary: Summary, perturbations: pd.DataFrame) -> Answer:
    """From the summary and the table of perturbations."""
    null, shams = summary["null_check"], summary["sham_check"]
    points = _perturbation_points(summary, perturbations)
    points += _specificity_points(summary)
    if pairs := summary["combinations"]:
        text = f"{pairs['interacting']:,} interact, of {pairs['with_both_singles']:,} that have both singles"
        points.append(Point(counted(pairs["count"], "pair"), text))
    outcomes = {}
    if shams is not None:
        points.append(Point("Sham check", sham_check_sentence(summary)))
        outcomes["sham check"] = shams["passed"]
    points.append(Point("Null check", null_check_sentence(summary)))
    if null is not None and null["tests"]:
        outcomes["null check"] = null["passed"]
    record = summary["track_record"]
    if summary["verdicts"][WELL_SPECIFIED]:
        place = 0 if record["passed"] is False else len(points)
        points.insert(place, Point("Track record", track_record_sentence(summary)))
    if record["passed"] is not None:
        outcomes["track record"] = record["passed"]
    if not outcomes:
        checks = "the tests were not checked"
    elif not all(outcomes.values()):
        checks = "a check FAILED"
    elif len(outcomes) > 1:
        checks = "both checks passed" if len(outcomes) == 2 else "all three checks passed"
    else:
        checks = f"the {next(iter(outcomes))} passed"
    return Answer(
        "Did my perturbations work, and can the tests be trusted?",
        f"{_perturbation_headline(summary)}; {checks}",
        points,
        is_alarming=not all(outcomes.values()),
    )
