"""The tables of a simulation study, from its stored runs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wellspec._simulation.study_cases import StudyRun
from wellspec_core.unstable import Array, SplitEvidence

# The points of a rate curve. Proportion p-values span many orders of magnitude.
_ALPHA_TILDES = (1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.99)


@dataclass(frozen=True)
class _RunRow:
    """A row of runs.csv. A positive is a well-specified predictor."""

    n: int
    repetition: int
    observed: str
    gam: bool
    misposition: float | None
    estimated_set: str
    exactly_right: bool
    combined_p: float
    combined_rejects: bool
    raw_rejects: float
    nonpositive_variance: float
    positives: int
    negatives: int
    true_positives: int
    false_positives: int
    single_true_positives: int
    single_false_positives: int


@dataclass(frozen=True)
class _RateRow:
    """A row of rates.csv. `alpha_tilde` is NaN for the single split."""

    n: int
    alpha_tilde: float
    true_positive_rate: float
    true_positive_standard_error: float
    false_positive_rate: float
    false_positive_standard_error: float


@dataclass(frozen=True)
class _TableRow:
    """A row of table.csv."""

    measure: str
    n: int
    repetitions: int
    value: float
    standard_error: float


@dataclass(frozen=True)
class _Measure:
    """The sum of one column of `runs` over the sum of another, or by default over the number of runs."""

    name: str
    runs: pd.DataFrame
    numerator: str
    denominator: str | None = None


def _single_split_set(evidence: SplitEvidence, alpha: float) -> Array:
    """All predictors if the first fit passes; else those that FOCI did not select in it."""
    passes = evidence.p_values[0] > alpha
    selected = np.isin(np.arange(evidence.n_predictors), evidence.selections[0])
    return passes | ~selected


def _pooled(numerators: ArrayLike, denominators: ArrayLike, repetitions: ArrayLike) -> tuple[float, float]:
    """A ratio of sums and its standard error. A repetition is the unit, since its regressions share their data."""
    terms = pd.DataFrame({"numerator": numerators, "denominator": denominators}, dtype=float)
    sums = terms.groupby(np.asarray(repetitions)).sum()
    ratio = sums["numerator"].sum() / sums["denominator"].sum()
    deviations = sums["numerator"] - ratio * sums["denominator"]
    return ratio, deviations.sem() / sums["denominator"].mean()


def _run_row(record: StudyRun, alpha: float, alpha_tilde: float) -> _RunRow:
    truth = np.array(record.truth)
    assessment = record.evidence.decide(alpha, alpha_tilde)
    estimated = assessment.well_specified
    single_split = _single_split_set(record.evidence, alpha)
    names = np.array([f"X{digit}" for digit in record.observed])
    return _RunRow(
        n=record.n,
        repetition=record.repetition,
        observed=record.observed,
        gam=record.gam,
        misposition=record.misposition,
        estimated_set=" ".join(names[estimated]),
        exactly_right=bool((estimated == truth).all()),
        combined_p=assessment.p_value,
        combined_rejects=assessment.p_value <= alpha,
        raw_rejects=float(np.mean(np.array(record.evidence.p_values) <= alpha)),
        nonpositive_variance=assessment.nonpositive_variance,
        positives=int(truth.sum()),
        negatives=int((~truth).sum()),
        true_positives=int((estimated & truth).sum()),
        false_positives=int((estimated & ~truth).sum()),
        single_true_positives=int((single_split & truth).sum()),
        single_false_positives=int((single_split & ~truth).sum()),
    )


def runs_table(records: list[StudyRun], alpha: float, alpha_tilde: float) -> pd.DataFrame:
    """One row per regression."""
    return pd.DataFrame([_run_row(record, alpha, alpha_tilde) for record in records])


def _rate_row(n: int, level: float, records: list[StudyRun], estimated: Array) -> _RateRow:
    """`estimated` has a row for each record, which marks the predictors judged well-specified."""
    truth = np.array([record.truth for record in records])
    repetitions = [record.repetition for record in records]
    true_rate, true_error = _pooled((estimated & truth).sum(axis=1), truth.sum(axis=1), repetitions)
    false_rate, false_error = _pooled((estimated & ~truth).sum(axis=1), (~truth).sum(axis=1), repetitions)
    return _RateRow(n, level, true_rate, true_error, false_rate, false_error)


def rate_curves(records: list[StudyRun], alpha: float, alpha_tilde: float) -> pd.DataFrame:
    """True and false positive rates over the misspecified models as `alpha_tilde` varies; empty for one split."""
    levels = sorted({*_ALPHA_TILDES, alpha_tilde})
    sample_sizes = dict.fromkeys(record.n for record in records)
    rows = []
    for n in sample_sizes:
        misspecified = [record for record in records if record.n == n and not all(record.truth)]
        # The p-values do not depend on the level, so one decision serves the whole curve.
        assessments = [record.evidence.decide(alpha, alpha_tilde) for record in misspecified]
        model_passes = np.array([assessment.p_value > alpha for assessment in assessments])
        proportion_p = np.array([assessment.proportion_p for assessment in assessments])
        for level in levels:
            estimated = model_passes[:, None] | (proportion_p <= level)
            rows.append(_rate_row(n, level, misspecified, estimated))
        single_split = np.array([_single_split_set(record.evidence, alpha) for record in misspecified])
        rows.append(_rate_row(n, np.nan, misspecified, single_split))
    return pd.DataFrame(rows)


def _measures(runs: pd.DataFrame) -> list[_Measure]:
    """In the order of the table."""
    misspecified = runs[runs["negatives"] > 0]
    well_specified = runs[runs["negatives"] == 0]
    without_gam = well_specified[~well_specified["gam"]]
    with_gam = well_specified[well_specified["gam"]]
    return [
        _Measure("misspecified models rejected, single split", misspecified, "raw_rejects"),
        _Measure("misspecified models rejected, combined", misspecified, "combined_rejects"),
        _Measure("true positive rate", misspecified, "true_positives", "positives"),
        _Measure("false positive rate", misspecified, "false_positives", "negatives"),
        _Measure("true positive rate, single split", misspecified, "single_true_positives", "positives"),
        _Measure("false positive rate, single split", misspecified, "single_false_positives", "negatives"),
        _Measure("estimated set exactly right", misspecified, "exactly_right"),
        _Measure("well-specified models rejected, single split", without_gam, "raw_rejects"),
        _Measure("well-specified models rejected, combined", without_gam, "combined_rejects"),
        _Measure("well-specified models rejected, single split, GAM", with_gam, "raw_rejects"),
        _Measure("well-specified models rejected, combined, GAM", with_gam, "combined_rejects"),
        _Measure("average misposition", runs.dropna(subset="misposition"), "misposition"),
        _Measure("implied variance not positive", runs.dropna(subset="nonpositive_variance"), "nonpositive_variance"),
    ]


def _several_beat_one(curve: pd.DataFrame) -> bool:
    """Is there a level at which several splits are better than one in a rate, and no worse in the other?"""
    merits = np.column_stack([curve["true_positive_rate"], -curve["false_positive_rate"]])
    is_single_split = curve["alpha_tilde"].isna().to_numpy()
    gains = merits[~is_single_split] - merits[is_single_split]
    no_worse = (gains >= 0).all(axis=1)
    better = (gains > 0).any(axis=1)
    return bool((no_worse & better).any())


def study_table(runs: pd.DataFrame, rates: pd.DataFrame) -> pd.DataFrame:
    """The study's figures."""
    rows = []
    for measure in _measures(runs):
        for n, runs_at_n in measure.runs.groupby("n"):
            repetitions = runs_at_n["repetition"]
            denominators = runs_at_n[measure.denominator] if measure.denominator else np.ones(len(runs_at_n))
            value, error = _pooled(runs_at_n[measure.numerator], denominators, repetitions)
            rows.append(_TableRow(measure.name, n, repetitions.nunique(), value, error))
    for n, curve in rates.groupby("n"):
        name = "several splits beat one in a rate and lose in neither (1 yes, 0 no)"
        n_repetitions = runs.loc[runs["n"] == n, "repetition"].nunique()
        rows.append(_TableRow(name, n, n_repetitions, float(_several_beat_one(curve)), np.nan))
    return pd.DataFrame(rows)
