"""The report stage: one self-contained page."""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from wellspec._methods import SCREEN_METHODS
from wellspec._results.columns import TABLES, VERDICT_MEANING
from wellspec._results.result import Result, load
from wellspec._results.wording import VERDICT_COLOURS, expression_scale, null_check_detail, null_check_outcome, words
from wellspec._stages.sketches import BINS, POINTS, Packed
from wellspec._storage.folder import claim

_EDGE_COLUMNS = [
    "target",
    "predictor",
    "verdict",
    "reason",
    "adjusted_for",
    "effect",
    "rank",
    "stability",
    "global_p",
    "selected_count",
    "forward_p",
    "reverse_p",
    "n_forward",
    "n_reverse",
]
_TARGET_COLUMNS = ["gene", "status", "reason", "blanket_agreement", "global_p"]
_BYTES_FOR_CELLS = 6e6  # Large screens show fewer sampled cells per plot; the curves and bands still use them all.


def _script_json(value: Any) -> str:
    """JSON in which no text can end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _shortened(value: Any) -> Any:
    """To the precision that the page shows."""
    if pd.isna(value):
        return None
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _columns(table: pd.DataFrame, names: list[str]) -> dict[str, list[Any]]:
    return {name: [_shortened(value) for value in table[name].astype(object)] for name in names}


def _first_values(series: Packed, count: int) -> Packed:
    """Base64 holds three values in four characters."""
    least, greatest, text = series
    return [least, greatest, text[: count // 3 * 4]]


def _sketch_lines(result: Result) -> str:
    """A line of JSON per edge, which the page parses only when it draws that edge."""
    characters_per_cell = 4
    points = min(POINTS, int(_BYTES_FOR_CELLS / characters_per_cell / max(len(result.edges), 1)))
    lines = []
    for edge in zip(result.edges["target"], result.edges["predictor"], strict=True):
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
        lines.append(_script_json([*series, sketch["forward"], sketch["reverse"]]))
    return "\n".join(lines)


def render_report(result: Result) -> str:
    """The page."""
    loader = PackageLoader("wellspec._results")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"words": words, "number": "{:,}".format}
    script, style = (loader.get_source(environment, name)[0] for name in ("report.js", "report.css"))
    summary = result.summary
    featured = summary["featured_target"]
    data = {
        "edges": _columns(result.edges, _EDGE_COLUMNS),
        "targets": _columns(result.targets, _TARGET_COLUMNS),
        "featured": featured["gene"] if featured else None,
        "fits": 2 * summary["settings"]["splits"],
        "alpha": summary["settings"]["alpha"],
        "scale": expression_scale(summary),
        "bins": BINS,
        "level": summary["knockdown_level"],
        "meanings": {column.name: column.meaning for column in TABLES["edges"]},
    }
    return environment.get_template("report.html").render(
        summary=summary,
        name=Path(summary["input"]["path"] or "AnnData in memory").name,
        meaning=VERDICT_MEANING,
        method=SCREEN_METHODS[summary["settings"]["method"]],
        null_check_outcome=null_check_outcome(summary),
        null_check_detail=null_check_detail(summary),
        colours=VERDICT_COLOURS,
        data=_script_json(data),
        sketches=_sketch_lines(result),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=style,
    )


def rebuild_report(out: Path) -> Path:
    """Write report.html again from the run's folder."""
    result = load(out)
    with claim(out.expanduser(), ["report.html"]) as folder:
        folder.publish({"report.html": render_report(result)})
    return out / "report.html"
