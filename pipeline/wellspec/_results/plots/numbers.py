"""What the plots of a whole screen show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from wellspec._results.moves import HEAT_MAP_PERTURBATIONS, MOVED_LEVEL, busiest_perturbations
from wellspec._results.scorecard import Scorecard
from wellspec_core.unstable import Array

HEAT_MAP_GENES = 60  # as many as can be named legibly
_COLOUR_QUANTILE = 0.98  # of the changes' sizes, so that a few huge ones do not wash out the rest
_LEAST_COLOUR_LIMIT = 0.25


@dataclass(frozen=True)
class HeatMap:
    """Perturbations by genes. Colours run from `-limit` to `limit`."""

    perturbations: list[str]
    genes: list[str]
    log2fc: Array
    is_moved: Array
    limit: float


@dataclass(frozen=True)
class CurvePoint:
    """Of the best `edges` that can be tested, the share that show an effect, and the same for two comparisons."""

    edges: int
    share: float
    interval: list[float] | None
    background: float
    correlation: float | None


def _clustered(rows: Array) -> Array:
    """An order in which rows of a like pattern lie together, whatever their size."""
    if len(rows) <= 2:
        return np.arange(len(rows))
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    patterns = rows / np.where(lengths > 0, lengths, 1)
    return leaves_list(linkage(patterns, "average", optimal_ordering=True))


def heat_map(
    effects: Any, most_perturbations: int = HEAT_MAP_PERTURBATIONS, most_genes: int = HEAT_MAP_GENES
) -> HeatMap:
    """The perturbations that move the most genes, and the genes that they move the most, both clustered."""
    rows = busiest_perturbations(effects, most_perturbations)
    log2fc = effects.X[rows].astype(np.float64)
    is_moved = effects.layers["q"][rows] <= MOVED_LEVEL
    known = np.nan_to_num(log2fc)
    movement = np.abs(known * is_moved).sum(axis=0)
    columns = np.argsort(-movement, kind="stable")[:most_genes]
    if movement.any():
        columns = columns[movement[columns] > 0]  # the others would show only noise
    known = known[:, columns]
    limit = max(float(np.quantile(np.abs(known), _COLOUR_QUANTILE)), _LEAST_COLOUR_LIMIT)
    as_coloured = np.clip(known, -limit, limit)
    row_order = _clustered(as_coloured)
    columns = columns[_clustered(as_coloured.T)]
    shown = np.ix_(row_order, columns)
    perturbations = list(effects.obs_names[rows[row_order]])
    return HeatMap(perturbations, list(effects.var_names[columns]), log2fc[shown], is_moved[shown], limit)


def scorecard_curve(scorecard: Scorecard) -> list[CurvePoint]:
    """Down the ranking; empty if no edge can be tested."""
    points = []
    for score in [*scorecard["top"], scorecard["all"]]:
        effect, rival = score["effect"], score["correlation_effect"]
        if effect is not None:
            correlation = None if rival is None else rival["share"]
            points.append(
                CurvePoint(effect["of"], effect["share"], effect["interval"], effect["background"], correlation)
            )
    return points
