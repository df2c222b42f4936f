"""summary.json, and the few lines that tell a person what a run found."""

import platform
import textwrap
from contextlib import suppress
from importlib import metadata
from typing import Any

import pandas as pd

from wellspec import __version__
from wellspec._results.columns import VERDICT_MEANING
from wellspec._results.tables import KNOCKDOWN_LEVEL
from wellspec_core import VERDICTS

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "xgboost", "xgboost-cpu", "anndata", "zarr", "dask", "distributed")
_PUBLISHED = {"cells": "cells", "genes": "genes", "controls": "controls", "screened_genes": "genes screened"}


def versions() -> dict[str, str]:
    """Of wellspec, Python and the libraries that touch the numbers."""
    found = {"wellspec": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def _agreement(edges: pd.DataFrame) -> dict[str, int]:
    forward, reverse = edges["forward_p"], edges["reverse_p"]
    return {
        "forward_tested": int(forward.notna().sum()),
        "forward_effect": int((forward <= KNOCKDOWN_LEVEL).sum()),
        "reverse_tested": int(reverse.notna().sum()),
        "reverse_effect": int((reverse <= KNOCKDOWN_LEVEL).sum()),
        "both_tested": int((forward.notna() & reverse.notna()).sum()),
        "forward_only": int(((forward <= KNOCKDOWN_LEVEL) & (reverse > KNOCKDOWN_LEVEL)).sum()),
    }


def summarise_tables(targets: pd.DataFrame, edges: pd.DataFrame) -> dict[str, Any]:
    """The parts of the summary that follow from the tables."""
    assessed, featured = targets[targets["status"] == "assessed"].dropna(subset="blanket_agreement"), None
    if len(assessed):
        top = assessed.sort_values(["blanket_agreement", "n_predictors"], ascending=False, kind="stable").iloc[0]
        own = edges[edges["target"] == top["gene"]]
        featured = {
            "gene": top["gene"],
            "blanket_agreement": float(top["blanket_agreement"]),
            "global_p": float(top["global_p"]),
            "verdicts": dict(zip(own["predictor"], own["verdict"], strict=True)),
        }
    best = (
        edges[edges["verdict"] == "well_specified"]
        .assign(size=lambda e: -e["effect"].abs())
        .sort_values(["rank", "size"])
    )
    statuses = ("assessed", "no_predictors", "skipped", "failed")
    inconclusive = edges.loc[edges["verdict"] == "inconclusive", "reason"].str.partition(":", expand=False).str[0]
    return {
        "targets": {status: int((targets["status"] == status).sum()) for status in statuses},
        "skipped": targets.loc[targets["status"] == "skipped", "reason"].value_counts().to_dict(),
        "verdicts": {verdict: int((edges["verdict"] == verdict).sum()) for verdict in VERDICTS},
        "inconclusive": inconclusive.value_counts().to_dict(),
        "featured_target": featured,
        "best_edges": best[["predictor", "target", "effect"]].dropna().head(5).to_dict("records"),
        "knockdown_level": KNOCKDOWN_LEVEL,
        "knockdown_agreement": {verdict: _agreement(edges[edges["verdict"] == verdict]) for verdict in VERDICTS},
    }


def words(name: str) -> str:
    """A verdict or status as it is written in a sentence."""
    return name.replace("well_", "well-").replace("_", " ")


def _counted(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {words(name)}" for name, count in counts.items() if count) or "none"


def expression_scale(summary: dict[str, Any]) -> str:
    """What the plots' axes show."""
    if summary["input"]["is_counts"]:
        return "adjusted log count" if summary["settings"]["method"] == "calibrated" else "log-normalised count"
    return "adjusted input value" if summary["input"]["depth_adjusted"] else "input value"


def null_check_sentence(summary: dict[str, Any]) -> str:
    """The outcome of the null check."""
    if not (null := summary["null_check"]):
        return "not run"
    rate = f"false alarms in {null['false_alarms']} of {null['tests']} tests on shuffled controls ({null['rate']:.0%}"
    return f"{'passed' if null['passed'] else 'FAILED'}: {rate}; up to {summary['settings']['alpha']:.0%} expected)"


def describe(summary: dict[str, Any]) -> str:
    """The short summary that a run prints."""
    counts, settings = summary["counts"], summary["settings"]
    lines = [
        f"Screened {counts['screened_genes']:,} of {counts['input_genes']:,} genes in {counts['controls']:,} control "
        f"cells ({settings['method']} method, {settings['model']} model).",
        f"Targets:     {_counted(summary['targets'])}",
        *(f"             {count:,} skipped: {reason}" for reason, count in summary["skipped"].items()),
        f"Edges:       {_counted(summary['verdicts'])}",
        *(f"             {count:,} inconclusive: {reason}" for reason, count in summary["inconclusive"].items()),
    ]
    for at, edge in enumerate(summary["best_edges"]):
        lines.append(
            f"{'' if at else 'Best edges:':<13}{edge['predictor']} -> {edge['target']}, effect {edge['effect']:.2f}"
        )
    if featured := summary["featured_target"]:
        lines.append(
            f"Featured:    {featured['gene']} (the paper's pick: the highest blanket agreement, "
            f"{featured['blanket_agreement']:.2f}; global p {featured['global_p']:.2g})"
        )
        lines += [f"             {gene}: {words(verdict)}" for gene, verdict in featured["verdicts"].items()]
    lines.append(f"Null check:  {null_check_sentence(summary)}")
    checked = {v: a for v, a in summary["knockdown_agreement"].items() if a["forward_tested"] or a["reverse_tested"]}
    heading = f"effects at p <= {KNOCKDOWN_LEVEL}, of the edges that could be tested"
    lines.append(f"Knockdowns:  {heading if checked else 'none that can check an edge'}")
    lines += [
        f"             {words(verdict)}: forward in {a['forward_effect']} of {a['forward_tested']}, reverse in "
        f"{a['reverse_effect']} of {a['reverse_tested']}, forward only in {a['forward_only']} of {a['both_tested']}"
        for verdict, a in checked.items()
    ]
    if checked and summary["verdicts"]["well_specified"] and "well_specified" not in checked:
        lines.append("             no well-specified edge involves a gene that was knocked down")
    if published := {name: count for name, count in summary["published"].items() if name in _PUBLISHED}:
        lines.append("This run against the paper:")
        lines += [
            f"             {_PUBLISHED[name]}: {counts[name]:,} against {count:,}" for name, count in published.items()
        ]
    notes = [*(f"Warning: {warning}" for warning in summary["warnings"]), VERDICT_MEANING]
    return "\n\n".join(["\n".join(lines), *(textwrap.fill(note, 100) for note in notes)])
