"""The first question: did the perturbations work, and can the tests be trusted?"""

import pandas as pd

from wellspec._results.answers.checks import Check, checks_of
from wellspec._results.answers.records import Answer, Point
from wellspec._results.summary import Summary
from wellspec._results.wording import counted, lacks_effects
from wellspec.errors import listing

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
        text += f"; {unchecked:,} not checked on their own gene"
    points = [Point(counted(perturbations["count"], "perturbation"), text)]
    failed = table.loc[table["worked"].eq(False).fillna(False), "perturbation"]
    if len(failed):
        names = listing(failed, _NAMED_FAILURES)
        points.append(Point("Not seen to work", f"{names} (a knockout can work and keep its RNA)"))
    if pairs := summary["combinations"]:
        text = f"{pairs['interacting']:,} interact, of {pairs['with_both_singles']:,} that have both singles"
        points.append(Point(counted(pairs["count"], "pair"), text))
    return points


def _checks_headline(checks: list[Check]) -> str:
    decided = [check for check in checks if check.passed is not None]
    if not decided:
        return "the tests were not checked"
    if not all(check.passed for check in decided):
        return "a check FAILED"
    if len(decided) == 1:
        return f"the {decided[0].name.lower()} passed"
    return "both checks passed" if len(decided) == 2 else "all three checks passed"


def trust(summary: Summary, perturbations: pd.DataFrame) -> Answer:
    """From the summary and the table of perturbations. A check that failed comes first."""
    checks = checks_of(summary)
    failed = [Point(check.name, check.brief) for check in checks if check.passed is False]
    others = [Point(check.name, check.brief) for check in checks if check.passed is not False and check.brief]
    return Answer(
        "Did my perturbations work, and can the tests be trusted?",
        f"{_perturbation_headline(summary)}; {_checks_headline(checks)}",
        [*failed, *_perturbation_points(summary, perturbations), *others],
        is_alarming=bool(failed),
        details=[Point(check.name, check.in_full) for check in checks],
    )
