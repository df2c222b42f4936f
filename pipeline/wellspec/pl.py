"""The report's plots on Matplotlib axes. Each function draws on `ax`, or on new axes, and returns them."""

from wellspec._results.plots.of_edges import effect, knockdown, network, residuals, selection_counts
from wellspec._results.plots.of_screen import (
    confirmed_network,
    heat_map,
    knockdown_network,
    moved_by,
    moves,
    predicted_observed,
    programs,
    scorecard,
    shared_responses,
)

__all__ = [
    "confirmed_network",
    "effect",
    "heat_map",
    "knockdown",
    "knockdown_network",
    "moved_by",
    "moves",
    "network",
    "predicted_observed",
    "programs",
    "residuals",
    "scorecard",
    "selection_counts",
    "shared_responses",
]
