"""The third check: how a screen's well-specified calls fared under its own knockdowns."""

from typing import TypedDict

import pandas as pd
from scipy.stats import binom

from wellspec_core.unstable import CONFIRMED, CONTRADICTED, KNOCKDOWN_LEVEL, WELL_SPECIFIED

_LEVEL = 0.05
_LEAST_SETTLED = 5  # with fewer, even none confirmed would not be clearly under half


class TrackRecord(TypedDict):
    """`passed` is None if too few calls were settled."""

    confirmed: int
    contradicted: int
    passed: bool | None


def track_record(edges: pd.DataFrame) -> TrackRecord:
    """It fails if clearly under half of the settled calls were confirmed."""
    of_calls = edges.loc[edges["verdict"] == WELL_SPECIFIED, "knockdown_verdict"]
    confirmed = int((of_calls == CONFIRMED).sum())
    contradicted = int((of_calls == CONTRADICTED).sum())
    settled = confirmed + contradicted
    passed = None
    if settled >= _LEAST_SETTLED:
        passed = bool(binom.cdf(confirmed, settled, 0.5) > _LEVEL)
    return TrackRecord(confirmed=confirmed, contradicted=contradicted, passed=passed)


def has_confirmed_reverse(edges: pd.DataFrame) -> pd.Series:
    """Where the reversed edge has no row, it counts as confirmed if perturbing the target moves the predictor."""
    verdict_of = dict(
        zip(zip(edges["predictor"], edges["target"], strict=True), edges["knockdown_verdict"], strict=True)
    )
    is_confirmed = []
    for predictor, target, reverse_p in zip(edges["predictor"], edges["target"], edges["reverse_p"], strict=True):
        verdict = verdict_of.get((target, predictor))
        is_confirmed.append(reverse_p <= KNOCKDOWN_LEVEL if verdict is None else verdict == CONFIRMED)
    return pd.Series(is_confirmed, edges.index, dtype=bool)


def is_recommended(edges: pd.DataFrame) -> pd.Series:
    """The well-specified edges that the screen's own knockdowns give no cause to distrust."""
    is_called = edges["verdict"] == WELL_SPECIFIED
    is_trusted = track_record(edges)["passed"] is not False
    return is_called & is_trusted & ~has_confirmed_reverse(edges)
