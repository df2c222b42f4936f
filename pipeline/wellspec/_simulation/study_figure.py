"""The paper's three panels for a simulation study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from wellspec._simulation.study_cases import StudyRun

_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")  # Okabe and Ito's, for colour blindness
_SIZE_INCHES = (13, 4.3)  # three nearly square panels
_UNIT_RANGE = (-0.02, 1.02)  # lines at 0 and 1 stay clear of the frame


def _distribution(axes: Axes, p_values: ArrayLike, colour: str, style: str) -> None:
    """Drawn from 0 to 1, so that p-values that are all next to 0 still show."""
    steps = np.sort(p_values)
    shares = np.linspace(0, 1, len(steps) + 1)
    axes.step([0, *steps, 1], [*shares, 1], style, where="post", color=colour)


def _draw_rates(axes: Axes, curve: pd.DataFrame, alpha_tilde: float, colour: str, label: str) -> None:
    """One sample size's curve, with a cross at the level in use and a dot for the single split."""
    rates = ["false_positive_rate", "true_positive_rate"]
    several_splits = curve.loc[curve["alpha_tilde"].notna(), rates]
    at_level = curve.loc[curve["alpha_tilde"] == alpha_tilde, rates]
    single_split = curve.loc[curve["alpha_tilde"].isna(), rates]
    axes.plot(*several_splits.to_numpy().T, "-", color=colour, label=label)
    axes.plot(*at_level.to_numpy().T, "x", color=colour)
    axes.plot(*single_split.to_numpy().T, "o", color=colour)


def _draw_p_values(axes: Axes, records: list[StudyRun], runs: pd.DataFrame, colour: str) -> None:
    """The raw and combined p-values of some runs, whose index is their place among the records."""
    if runs.empty:
        return
    raw = np.concatenate([records[row].evidence.p_values for row in runs.index])
    _distribution(axes, raw, colour, "-")
    _distribution(axes, runs["combined_p"], colour, "--")


def _frame_unit_square(axes: Axes) -> None:
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.set(xlim=_UNIT_RANGE, ylim=_UNIT_RANGE)


def _frame_p_values(axes: Axes, title: str) -> None:
    axes.set(xlabel="p-value (solid: raw, dashed: combined)", ylabel="Share at or below", title=title)
    _frame_unit_square(axes)


def _draw_misposition(axes: Axes, runs: pd.DataFrame) -> None:
    by_size = runs.groupby("n")["misposition"]
    axes.boxplot([values for _, values in by_size], tick_labels=[f"{n:,}" for n, _ in by_size])
    axes.set(xlabel="n", ylabel="Average misposition", ylim=(0, None), title="Ranks of the estimated residuals")


def figure(records: list[StudyRun], runs: pd.DataFrame, rates: pd.DataFrame, alpha_tilde: float) -> Figure:
    """The rates, the p-values of misspecified models, and those of well-specified ones or the misposition."""
    drawn = Figure(_SIZE_INCHES, layout="constrained")
    rates_panel, misspecified_panel, third_panel = drawn.subplots(1, 3)
    for place, (n, runs_at_n) in enumerate(runs.groupby("n")):
        colour = _COLOURS[place % len(_COLOURS)]
        _draw_rates(rates_panel, rates[rates["n"] == n], alpha_tilde, colour, label=f"n = {n:,}")
        without_gam = runs_at_n[~runs_at_n["gam"]]
        is_misspecified = without_gam["negatives"] > 0
        _draw_p_values(misspecified_panel, records, without_gam[is_misspecified], colour)
        _draw_p_values(third_panel, records, without_gam[~is_misspecified], colour)

    title = f"Cross: level {alpha_tilde:g}. Dot: one split"
    rates_panel.set(xlabel="False positive rate", ylabel="True positive rate", title=title)
    rates_panel.legend(frameon=False, loc="lower right")
    _frame_unit_square(rates_panel)
    _frame_p_values(misspecified_panel, "Misspecified models")
    if runs["misposition"].notna().any():
        _draw_misposition(third_panel, runs)
    else:
        _frame_p_values(third_panel, "Well-specified models")
    return drawn
