"""The tables of a simulation study, from its stored runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wellspec_core import Array, SplitEvidence

_ALPHA_TILDES = (1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.99)


def _single_split_set(evidence: SplitEvidence, alpha: float) -> Array:
    """All predictors if the first fit passes; else those that FOCI did not select in it."""
    return (evidence.p_values[0] > alpha) | ~np.isin(np.arange(evidence.n_predictors), evidence.selections[0])


def _pooled(above: ArrayLike, below: ArrayLike, repetitions: ArrayLike) -> tuple[float, float]:
    """A ratio of sums and its standard error. A repetition is the unit, since its regressions share their data."""
    sums = pd.DataFrame({"above": above, "below": below}, dtype=float).groupby(np.asarray(repetitions)).sum()
    value = sums["above"].sum() / sums["below"].sum()
    return value, (sums["above"] - value * sums["below"]).sem() / sums["below"].mean()


def runs_table(records: list[dict[str, Any]], alpha: float, alpha_tilde: float) -> pd.DataFrame:
    """One row per regression."""
    rows = []
    for record in records:
        evidence, truth = SplitEvidence(**record["evidence"]), np.array(record["truth"])
        result, single = evidence.decide(alpha, alpha_tilde), _single_split_set(evidence, alpha)
        rows.append(
            {name: record.get(name) for name in ("n", "repetition", "observed", "gam", "misposition")}
            | {
                "estimated_set": " ".join(f"X{j}" for j in np.array(list(record["observed"]))[result.well_specified]),
                "exactly_right": bool((result.well_specified == truth).all()),
                "combined_p": result.p_value,
                "combined_rejects": result.p_value <= alpha,
                "raw_rejects": float(np.mean(np.array(evidence.p_values) <= alpha)),
                "nonpositive_variance": result.nonpositive_variance,
                "positives": int(truth.sum()),
                "negatives": int((~truth).sum()),
                "true_positives": int((result.well_specified & truth).sum()),
                "false_positives": int((result.well_specified & ~truth).sum()),
                "single_true_positives": int((single & truth).sum()),
                "single_false_positives": int((single & ~truth).sum()),
            }
        )
    return pd.DataFrame(rows)


def rate_curves(records: list[dict[str, Any]], alpha: float, alpha_tilde: float) -> pd.DataFrame:
    """True and false positive rates over the misspecified models as `alpha_tilde` varies; empty for one split."""
    rows = []
    for n in dict.fromkeys(record["n"] for record in records):
        own = [record for record in records if record["n"] == n and not all(record["truth"])]
        truth, evidence = np.array([r["truth"] for r in own]), [SplitEvidence(**r["evidence"]) for r in own]
        results = [each.decide(alpha, 0.5) for each in evidence]
        passes, p = np.array([[r.p_value > alpha] for r in results]), np.array([r.proportion_p for r in results])
        sets = {level: passes | (p <= level) for level in sorted({*_ALPHA_TILDES, alpha_tilde})}
        sets[np.nan] = np.array([_single_split_set(each, alpha) for each in evidence])
        repetitions = [record["repetition"] for record in own]
        for level, chosen in sets.items():
            row = {"n": n, "alpha_tilde": level}
            for name, among in ("true_positive", truth), ("false_positive", ~truth):
                rate, error = _pooled((chosen & among).sum(axis=1), among.sum(axis=1), repetitions)
                row |= {f"{name}_rate": rate, f"{name}_standard_error": error}
            rows.append(row)
    return pd.DataFrame(rows)


def _measures(runs: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    """Each measure's name, its runs, and the columns whose sums it is the ratio of."""
    wrong, right = runs[runs["negatives"] > 0], runs[runs["negatives"] == 0]
    yield "misspecified models rejected, single split", wrong, "raw_rejects", "one"
    yield "misspecified models rejected, combined", wrong, "combined_rejects", "one"
    yield "true positive rate", wrong, "true_positives", "positives"
    yield "false positive rate", wrong, "false_positives", "negatives"
    yield "true positive rate, single split", wrong, "single_true_positives", "positives"
    yield "false positive rate, single split", wrong, "single_false_positives", "negatives"
    yield "estimated set exactly right", wrong, "exactly_right", "one"
    for gam, suffix in (False, ""), (True, ", GAM"):
        yield f"well-specified models rejected, single split{suffix}", right[right["gam"] == gam], "raw_rejects", "one"
        yield f"well-specified models rejected, combined{suffix}", right[right["gam"] == gam], "combined_rejects", "one"
    yield "average misposition", runs.dropna(subset="misposition"), "misposition", "one"
    yield "implied variance not positive", runs.dropna(subset="nonpositive_variance"), "nonpositive_variance", "one"


def _several_beat_one(curve: pd.DataFrame) -> bool:
    """Is there a level at which several splits are better than one in a rate, and no worse in the other?"""
    merits = np.column_stack([curve["true_positive_rate"], -curve["false_positive_rate"]])
    single = curve["alpha_tilde"].isna().to_numpy()
    gains = merits[~single] - merits[single]
    return bool(((gains >= 0).all(axis=1) & (gains > 0).any(axis=1)).any())


def study_table(runs: pd.DataFrame, rates: pd.DataFrame) -> pd.DataFrame:
    """The study's figures."""
    rows = []
    for measure, chosen, above, below in _measures(runs.assign(one=1)):
        for n, own in chosen.groupby("n"):
            rows.append((measure, n, own["repetition"].nunique(), *_pooled(own[above], own[below], own["repetition"])))
    for n, curve in rates.groupby("n"):
        measure = "several splits beat one in a rate and lose in neither (1 yes, 0 no)"
        repetitions = runs.loc[runs["n"] == n, "repetition"].nunique()
        rows.append((measure, n, repetitions, float(_several_beat_one(curve)), np.nan))
    return pd.DataFrame(rows, columns=["measure", "n", "repetitions", "value", "standard_error"])
