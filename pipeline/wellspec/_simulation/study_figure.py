"""The paper's three panels for a simulation study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")


def _distribution(axes: Axes, p_values: ArrayLike, colour: str, style: str) -> None:
    """Drawn from 0 to 1, so that p-values that are all next to 0 still show."""
    steps = np.sort(p_values)
    shares = np.linspace(0, 1, len(steps) + 1)
    axes.step([0, *steps, 1], [*shares, 1], style, where="post", color=colour)


def figure(records: list[dict[str, Any]], runs: pd.DataFrame, rates: pd.DataFrame, alpha_tilde: float) -> Figure:
    """The rates, the p-values of misspecified models, and those of well-specified ones or the misposition."""
    drawn = Figure((13, 4.3), layout="constrained")
    roc, wrong, third = drawn.subplots(1, 3)
    scaled = runs["misposition"].notna().any()
    for at, (n, own) in enumerate(runs.groupby("n")):
        colour, curve = _COLOURS[at % len(_COLOURS)], rates[rates["n"] == n]
        for part, style in (
            (curve.dropna(subset="alpha_tilde"), "-"),
            (curve[curve["alpha_tilde"] == alpha_tilde], "x"),
            (curve.tail(1), "o"),
        ):
            label = f"n = {n:,}" if style == "-" else None
            roc.plot(part["false_positive_rate"], part["true_positive_rate"], style, color=colour, label=label)
        for axes, misspecified in (wrong, True), (third, False):
            if len(chosen := own[((own["negatives"] > 0) == misspecified) & ~own["gam"]]):
                raw = np.concatenate([records[row]["evidence"]["p_values"] for row in chosen.index])
                _distribution(axes, raw, colour, "-")
                _distribution(axes, chosen["combined_p"], colour, "--")
    roc.set(
        xlabel="False positive rate", ylabel="True positive rate", title=f"Cross: level {alpha_tilde:g}. Dot: one split"
    )
    roc.legend(frameon=False, loc="lower right")
    for axes, models in [(wrong, "Misspecified"), (third, "Well-specified")][: 1 if scaled else 2]:
        axes.set(xlabel="p-value (solid: raw, dashed: combined)", ylabel="Share at or below", title=f"{models} models")
    for axes in (roc, wrong) if scaled else (roc, wrong, third):
        axes.plot([0, 1], [0, 1], ":", color="grey")
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    if scaled:
        groups = runs.groupby("n")["misposition"]
        third.boxplot([values for _, values in groups], tick_labels=[f"{n:,}" for n, _ in groups])
        third.set(xlabel="n", ylabel="Average misposition", ylim=(0, None), title="Ranks of the estimated residuals")
    return drawn
