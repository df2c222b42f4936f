"""The tables and panels of a simulation study, from its stored runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wellspec_core._checks import Array
from wellspec_core._multisplit import SplitEvidence

_ALPHA_TILDES = (1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.99)
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")


def _single_split_set(evidence: SplitEvidence, alpha: float) -> Array:
    """All predictors if the first fit passes; else those that FOCI did not select in it."""
    return (evidence.p_values[0] > alpha) | ~np.isin(np.arange(evidence.n_predictors), evidence.selections[0])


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


def rate_curves(records: list[dict[str, Any]], alpha: float) -> pd.DataFrame:
    """True and false positive rates over the misspecified models as `alpha_tilde` varies; empty for one split."""
    rows = []
    for n in dict.fromkeys(record["n"] for record in records):
        own = [record for record in records if record["n"] == n and not all(record["truth"])]
        truth, evidence = np.array([r["truth"] for r in own]), [SplitEvidence(**r["evidence"]) for r in own]
        results = [each.decide(alpha, 0.5) for each in evidence]
        passes, p = np.array([[r.p_value > alpha] for r in results]), np.array([r.proportion_p for r in results])
        sets = {level: passes | (p <= level) for level in _ALPHA_TILDES}
        sets[np.nan] = np.array([_single_split_set(each, alpha) for each in evidence])
        rows += [
            {
                "n": n,
                "alpha_tilde": level,
                "true_positive_rate": chosen[truth].mean(),
                "false_positive_rate": chosen[~truth].mean(),
            }
            for level, chosen in sets.items()
        ]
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


def study_table(runs: pd.DataFrame, rates: pd.DataFrame) -> pd.DataFrame:
    """The study's figures. Standard errors treat a repetition as the unit, since its regressions share their data."""
    rows = []
    for measure, chosen, above, below in _measures(runs.assign(one=1)):
        for n, own in chosen.groupby("n"):
            sums = own.groupby("repetition")[[above, below]].sum().astype(float)
            value = sums[above].sum() / sums[below].sum()
            error = (sums[above] - value * sums[below]).sem() / sums[below].mean()
            rows.append({"measure": measure, "n": n, "repetitions": len(sums), "value": value, "standard_error": error})
    for n, own in rates.groupby("n"):
        single, several = own[own["alpha_tilde"].isna()].iloc[0], own.dropna()
        better = (several["true_positive_rate"] >= single["true_positive_rate"]) & (
            several["false_positive_rate"] <= single["false_positive_rate"]
        )
        repetitions = runs.loc[runs["n"] == n, "repetition"].nunique()
        measure = "several splits beat one in both rates (1 yes, 0 no)"
        rows.append({"measure": measure, "n": n, "repetitions": repetitions, "value": float(better.any())})
    return pd.DataFrame(rows)


def figure(records: list[dict[str, Any]], runs: pd.DataFrame, rates: pd.DataFrame, alpha_tilde: float) -> Figure:
    """The paper's three panels."""
    drawn = Figure((13, 4.3), layout="constrained")
    roc, wrong, third = drawn.subplots(1, 3)
    scaled = runs["misposition"].notna().any()
    for at, (n, own) in enumerate(runs.groupby("n")):
        colour, curve = _COLOURS[at % len(_COLOURS)], rates[rates["n"] == n]
        for part, style in (
            (curve.dropna(), "-"),
            (curve[curve["alpha_tilde"] == alpha_tilde], "x"),
            (curve.tail(1), "o"),
        ):
            label = f"n = {n:,}" if style == "-" else None
            roc.plot(
                part["false_positive_rate"], part["true_positive_rate"], style, color=colour, label=label, clip_on=False
            )
        for axes, misspecified in (wrong, True), (third, False):
            if len(chosen := own[((own["negatives"] > 0) == misspecified) & ~own["gam"]]):
                axes.ecdf(np.concatenate([records[row]["evidence"]["p_values"] for row in chosen.index]), color=colour)
                axes.ecdf(chosen["combined_p"], color=colour, linestyle="--")
    roc.set(
        xlabel="False positive rate", ylabel="True positive rate", title=f"Cross: level {alpha_tilde:g}. Dot: one split"
    )
    roc.legend(frameon=False, loc="lower right")
    for axes, models in [(wrong, "Misspecified"), (third, "Well-specified")][: 1 if scaled else 2]:
        axes.set(xlabel="p-value (solid: raw, dashed: combined)", ylabel="Share at or below", title=f"{models} models")
    for axes in (roc, wrong) if scaled else (roc, wrong, third):
        axes.plot([0, 1], [0, 1], ":", color="grey")
        axes.set(xlim=(0, 1), ylim=(0, 1.02))
    if scaled:
        groups = runs.groupby("n")["misposition"]
        third.boxplot([values for _, values in groups], tick_labels=[f"{n:,}" for n, _ in groups])
        third.set(xlabel="n", ylabel="Average misposition", ylim=(0, None), title="Ranks of the estimated residuals")
    return drawn
