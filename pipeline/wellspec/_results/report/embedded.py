"""The numbers that the page's script reads, cut to what the page shows."""

import json
import math
from dataclasses import asdict
from typing import Any, TypedDict

import pandas as pd

from wellspec._methods import SCREEN_METHODS
from wellspec._results.columns import DIRECT_MEANING, TABLES
from wellspec._results.evidence import EvidenceKind, evidence_of
from wellspec._results.moves import Moves, MoveTally
from wellspec._results.perturbations import EffectsOnDisk
from wellspec._results.plots.layout import confirmed_layout, knockdown_layout
from wellspec._results.plots.numbers import heat_map, scorecard_curve
from wellspec._results.result import Result
from wellspec._results.scorecard import in_order_of_merit
from wellspec._results.stored_anndata import unread
from wellspec._results.wording import DOWN_COLOUR, UP_COLOUR, change_name
from wellspec._storage.contents.sketches import BINS, POINTS, Packed
from wellspec_core.unstable import DIRECT

_EDGE_COLUMNS = [
    "predictor",
    "target",
    "evidence",
    "verdict",
    "reason",
    "effect",
    "adjusted_for",
    "rank",
    "stability",
    "global_p",
    "selected_count",
    "program_share",
    "knockdown_verdict",
    "knockdown_reason",
    "predicted_log2fc",
    "observed_log2fc",
    "observed_log2fc_se",
    "background_rate",
    "forward_p",
    "reverse_p",
    "n_forward",
    "n_reverse",
]
_TARGET_COLUMNS = ["gene", "status", "reason", "blanket_agreement", "global_p"]
_PATH_COLUMNS = ["predictor", "target", "relation", "via", "log2fc", "verdict", "reason"]
_PATHS_PER_RELATION, _MOST_PATHS = 6, 40_000  # for one gene; and in all, which take about a megabyte
_BYTES_FOR_CELLS = 4e6  # Large screens show fewer sampled cells per plot; the curves and bands still use them all.


class _CodedText(TypedDict):
    """A column of text, with each value stored once."""

    levels: list[str]
    codes: list[int]


class _Opening(TypedDict):
    gene: str
    predictor: str | None


def script_json(value: object) -> str:
    """JSON in which no text can end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _shortened(value: Any) -> Any:
    """To the precision that the page shows."""
    if isinstance(value, float):
        return float(f"{value:.3g}") if math.isfinite(value) else None
    return None if pd.isna(value) else value


def _column(values: pd.Series) -> _CodedText | list[object]:
    if values.dtype != object:
        return [_shortened(value) for value in values.tolist()]
    codes, levels = pd.factorize(values)
    return _CodedText(levels=list(levels), codes=codes.tolist())


def _columns(table: pd.DataFrame, names: list[str]) -> dict[str, object]:
    return {name: _column(table[name]) for name in names}


def _packed_moves(moves: Moves) -> list[float]:
    """The count, and then a place, a change and its standard error for each move."""
    packed: list[float] = [moves.count]
    for place, log2fc, se in zip(moves.places.tolist(), moves.log2fc.tolist(), moves.se.tolist(), strict=True):
        packed += [place, round(log2fc, 2), round(se, 2)]
    return packed


def _effects(effects: Any) -> dict[str, object] | None:
    if effects is None:
        return None
    tally = effects.tally if isinstance(effects, EffectsOnDisk) else MoveTally.of(effects)
    clustered = heat_map(tally.busiest)
    return {
        "perturbations": list(effects.obs_names),
        "genes": list(effects.var_names),
        "moves": [_packed_moves(of_perturbation) for of_perturbation in tally.of_perturbations()],
        "movedBy": [_packed_moves(of_gene) for of_gene in tally.of_genes()],
        "heatMap": {
            "perturbations": clustered.perturbations,
            "genes": clustered.genes,
            "log2fc": [[_shortened(value) for value in row] for row in clustered.log2fc.tolist()],
            "isMoved": clustered.is_moved.astype(int).tolist(),
            "limit": clustered.limit,
        },
    }


def _paths(network: pd.DataFrame) -> pd.DataFrame:
    """Each gene's clearest effects of each relation."""
    place = network.sort_values("q", kind="stable").groupby(["target", "relation"]).cumcount()
    kept = place[place < _PATHS_PER_RELATION].sort_values(kind="stable").index[:_MOST_PATHS]
    return network.loc[kept.sort_values()]


def _opening(result: Result, edges: pd.DataFrame) -> _Opening:
    """The best-supported edge, or else the clearest direct effect, unless the method features a target."""
    featured = result.summary["featured_target"]
    if featured is not None and SCREEN_METHODS[result.summary["settings"]["method"]].features_a_target:
        return _Opening(gene=featured["gene"], predictor=None)
    is_supported = edges["evidence"].head(1).isin([EvidenceKind.CONFIRMED, EvidenceKind.TO_TEST]).any()
    if not is_supported and result.network["relation"].head(1).eq(DIRECT).any():
        return _Opening(gene=result.network["target"].iloc[0], predictor=None)
    if edges.empty:
        return _Opening(gene=result.targets["gene"].iloc[0], predictor=None)
    best = (edges if is_supported else in_order_of_merit(edges)).iloc[0]
    return _Opening(gene=best["target"], predictor=best["predictor"])


def page_data(result: Result, ordered_edges: pd.DataFrame) -> str:
    """JSON. The edges are in the order of the page's table."""
    summary = result.summary
    edges = ordered_edges.assign(evidence=evidence_of(ordered_edges))
    layout = confirmed_layout(edges)
    drawn = knockdown_layout(result.network, result.perturbations)
    curve = [] if summary["scorecard"] is None else scorecard_curve(summary["scorecard"])
    return script_json(
        {
            "edges": _columns(edges, _EDGE_COLUMNS),
            "targets": _columns(result.targets, _TARGET_COLUMNS),
            "perturbations": _columns(result.perturbations, [column.name for column in TABLES["perturbations"]]),
            "guides": _columns(result.guides, [column.name for column in TABLES["guides"]]),
            "effects": _effects(unread(result, "effects")),
            "network": {"edges": len(layout.edges), "places": list(layout.places.items())},
            "drawn": {
                "edges": _columns(drawn.edges, ["predictor", "target", "observed_log2fc"]),
                "places": list(drawn.places.items()),
            },
            "paths": _columns(_paths(result.network), _PATH_COLUMNS),
            "curve": [asdict(point) for point in curve],
            "programs": summary["programs"],
            "opening": _opening(result, edges),
            "fits": 2 * summary["settings"]["splits"],
            "alpha": summary["settings"]["alpha"],
            "change": change_name(summary),
            "directMeaning": DIRECT_MEANING,
            "bins": BINS,
            "colours": {"down": DOWN_COLOUR, "up": UP_COLOUR},
            "meanings": {column.name: column.meaning for column in [*TABLES["edges"], *TABLES["perturbations"]]},
        }
    )


def _first_values(series: Packed, count: int) -> Packed:
    """Base64 holds three values in four characters."""
    least, greatest, text = series
    return [least, greatest, text[: count // 3 * 4]]


def sketch_lines(result: Result, ordered_edges: pd.DataFrame) -> str:
    """A line of JSON per edge, which the page parses only when it draws that edge."""
    characters_per_cell = 4
    points = min(POINTS, int(_BYTES_FOR_CELLS / characters_per_cell / max(len(ordered_edges), 1)))
    lines = []
    for edge in zip(ordered_edges["target"], ordered_edges["predictor"], strict=True):
        sketch = result.sketches.get(edge)
        if sketch is None:
            lines.append("null")
            continue
        x, fitted, residuals = sketch["fit"]
        series = [
            _first_values(x, BINS + points),
            _first_values(fitted, BINS + points),
            _first_values(residuals, 3 * BINS + points),
        ]
        lines.append(script_json([*series, sketch["forward"], sketch["reverse"]]))
    return "\n".join(lines)
