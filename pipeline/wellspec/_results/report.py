"""The report stage: one self-contained page."""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from wellspec._results.columns import EDGES, VERDICT_MEANING
from wellspec._results.result import Result, load
from wellspec._results.summary import expression_scale, null_check_sentence, words
from wellspec._stages.sketches import BINS, POINTS, VERDICT_COLOURS
from wellspec._storage.folder import claim

_EDGE_COLUMNS = [
    "target", "predictor", "verdict", "reason", "adjusted_for", "effect", "rank", "stability", "global_p",
    "selected_count", "forward_p", "reverse_p", "n_forward", "n_reverse",
]  # fmt: skip
_TARGET_COLUMNS = ["gene", "status", "reason", "blanket_agreement", "global_p"]
_BYTES_FOR_CELLS = 6e6  # Large screens show fewer sampled cells per plot; the curves and bands still use them all.


def _script_json(value: Any) -> str:
    """JSON in which no text can end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _columns(table: pd.DataFrame, names: list[str]) -> dict[str, list[Any]]:
    def short(value: Any) -> Any:
        return None if pd.isna(value) else float(f"{value:.3g}") if isinstance(value, float) else value

    return {name: [short(value) for value in table[name].astype(object)] for name in names}


def _sketch_lines(result: Result) -> str:
    """A line of JSON per edge, which the page parses only when it draws that edge."""
    points = min(POINTS, int(_BYTES_FOR_CELLS / 4 / max(len(result.edges), 1)) // 3 * 3)
    lines = []
    for edge in zip(result.edges["target"], result.edges["predictor"], strict=True):
        if sketch := result.sketches.get(edge):
            fit = [
                [low, high, text[: (fixed + points) // 3 * 4]]
                for (low, high, text), fixed in zip(sketch["fit"], (BINS, BINS, 3 * BINS), strict=True)
            ]
        lines.append(_script_json(sketch and [*fit, sketch["forward"], sketch["reverse"]]))
    return "\n".join(lines)


def render_report(result: Result) -> str:
    """The page."""
    loader = PackageLoader("wellspec._results")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"words": words, "number": "{:,}".format, "zip": zip}
    script, style = (loader.get_source(environment, name)[0] for name in ("report.js", "report.css"))
    summary = result.summary
    data = {
        "edges": _columns(result.edges, _EDGE_COLUMNS),
        "targets": _columns(result.targets, _TARGET_COLUMNS),
        "featured": (summary["featured_target"] or {}).get("gene"),
        "fits": 2 * summary["settings"]["splits"],
        "alpha": summary["settings"]["alpha"],
        "scale": expression_scale(summary),
        "bins": BINS,
        "level": summary["knockdown_level"],
        "meanings": {column.name: column.meaning for column in EDGES},
    }
    return environment.get_template("report.html").render(
        summary=summary,
        name=Path(summary["input"]["path"] or "AnnData in memory").name,
        meaning=VERDICT_MEANING,
        null_check=null_check_sentence(summary),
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
