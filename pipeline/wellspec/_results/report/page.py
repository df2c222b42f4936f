"""Fill in the page's template."""

import base64
import hashlib
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from wellspec._methods import SCREEN_METHODS
from wellspec._results.answers.questions import five_answers
from wellspec._results.answers.remedies import knockdown_points
from wellspec._results.cautions import first_cautions
from wellspec._results.columns import DIRECT_MEANING, VERDICT_MEANING
from wellspec._results.evidence import in_order_of_support
from wellspec._results.plots.layout import NETWORK_EDGES
from wellspec._results.report.embedded import page_data, sketch_lines
from wellspec._results.result import Result, load
from wellspec._results.scorecard import scorecard_table
from wellspec._results.summary import PATH_JOINER
from wellspec._results.wording import (
    EVIDENCE_TITLES,
    KNOCKDOWN_COLOURS,
    VERDICT_COLOURS,
    change_name,
    expression_scale,
    repeats_sentence,
    sham_kind,
    words,
)
from wellspec._storage.folder import claim
from wellspec_core.unstable import MOVED_LEVEL

#: Joined in this order into the page's one script.
_SCRIPTS = ["base", "tables", "axes", "screen_plots", "edge_plots", "gene", "start"]


@cache
def _templates() -> tuple[PackageLoader, Environment]:
    loader = PackageLoader("wellspec._results")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"words": words, "number": "{:,}".format}
    return loader, environment


def _input_name(paths: str | None) -> str:
    first, *others = (paths or "AnnData in memory").split(PATH_JOINER)
    return Path(first).name + (f" and {len(others)} more" if others else "")


def render_report(result: Result) -> str:
    """The page."""
    loader, environment = _templates()
    script = "\n".join(loader.get_source(environment, f"scripts/{name}.js")[0] for name in _SCRIPTS)
    summary = result.summary
    edges = in_order_of_support(result.edges)
    return environment.get_template("report.html").render(
        summary=summary,
        name=_input_name(summary["input"]["path"]),
        first_warnings=first_cautions(summary["track_record"], summary["specificity"]),
        meaning=VERDICT_MEANING,
        direct_meaning=DIRECT_MEANING,
        sham_kind=sham_kind(summary),
        repeats=repeats_sentence(summary),
        method=SCREEN_METHODS[summary["settings"]["method"]],
        answers=five_answers(summary, result.perturbations),
        knockdown_points=knockdown_points(summary),
        scores=None if summary["scorecard"] is None else scorecard_table(summary["scorecard"]),
        evidence_titles=EVIDENCE_TITLES,
        change=change_name(summary),
        scale=expression_scale(summary),
        moved_level=MOVED_LEVEL,
        network_edges=NETWORK_EDGES,
        colours=VERDICT_COLOURS | KNOCKDOWN_COLOURS,
        data=page_data(result, edges),
        sketches=sketch_lines(result, edges),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=loader.get_source(environment, "report.css")[0],
    )


def rebuild_report(out: Path) -> Path:
    """Write report.html again from the run's folder."""
    result = load(out)
    with claim(out.expanduser(), ["report.html"]) as folder:
        folder.publish({"report.html": render_report(result)})
    return out / "report.html"
