"""The few lines that tell a person what a run found."""

import textwrap

from wellspec._methods import SCREEN_METHODS
from wellspec._results.columns import VERDICT_MEANING
from wellspec._results.summary import Summary
from wellspec_core import WELL_SPECIFIED

#: From Okabe and Ito's palette for colour-blind readers.
VERDICT_COLOURS = {"well_specified": "#0072b2", "not_well_specified": "#d55e00", "inconclusive": "#767676"}
_PUBLISHED = {"cells": "cells", "genes": "genes", "controls": "controls", "screened_genes": "genes screened"}
_HEADING_WIDTH = 13
_LINE_WIDTH = 100


def words(name: str) -> str:
    """A verdict or status as it is written in a sentence."""
    return name.replace("well_", "well-").replace("_", " ")


def expression_scale(summary: Summary) -> str:
    """What the plots' axes show."""
    method = SCREEN_METHODS[summary["settings"]["method"]]
    return method.scale_name(summary["input"]["is_counts"], summary["input"]["depth_adjusted"])


def null_check_outcome(summary: Summary) -> str:
    """The null check in a word."""
    null = summary["null_check"]
    if null is None:
        return "not run"
    return "passed" if null["passed"] else "FAILED"


def null_check_detail(summary: Summary) -> str:
    """The numbers behind the outcome; empty if it was not run."""
    null = summary["null_check"]
    if null is None:
        return ""
    return (
        f"false alarms in {null['false_alarms']} of {null['tests']} tests on shuffled controls "
        f"({null['rate']:.0%}; up to {100 * summary['settings']['alpha']:g}% expected)"
    )


def _counted(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {words(name)}" for name, count in counts.items() if count) or "none"


def _section(heading: str, lines: list[str]) -> list[str]:
    """The lines, indented, with the heading beside the first."""
    headings = [f"{heading}:"] + [""] * len(lines)
    return [f"{shown:<{_HEADING_WIDTH}}{line}" for shown, line in zip(headings, lines, strict=False)]


def _featured_lines(summary: Summary) -> list[str]:
    featured = summary["featured_target"]
    if featured is None:
        return []
    heading = (
        f"{featured['gene']} (the paper's pick: the highest blanket agreement, "
        f"{featured['blanket_agreement']:.2f}; global p {featured['global_p']:.2g})"
    )
    return [heading, *(f"{gene}: {words(verdict)}" for gene, verdict in featured["verdicts"].items())]


def _knockdown_lines(summary: Summary) -> list[str]:
    by_verdict = {}
    for verdict, counts in summary["knockdown_agreement"].items():
        if counts["forward_tested"] or counts["reverse_tested"]:
            by_verdict[verdict] = (
                f"{words(verdict)}: forward in {counts['forward_effect']} of {counts['forward_tested']}, "
                f"reverse in {counts['reverse_effect']} of {counts['reverse_tested']}, "
                f"forward only in {counts['forward_only']} of {counts['both_tested']}"
            )
    if not by_verdict:
        return ["none that can check an edge"]
    lines = [f"effects at p <= {summary['knockdown_level']}, of the edges that could be tested", *by_verdict.values()]
    if summary["verdicts"][WELL_SPECIFIED] and WELL_SPECIFIED not in by_verdict:
        lines.append("no well-specified edge involves a gene that was knocked down")
    return lines


def _published_lines(summary: Summary) -> list[str]:
    lines = []
    for name, count in summary["published"].items():
        if name in _PUBLISHED:
            lines.append(f"{'':<{_HEADING_WIDTH}}{_PUBLISHED[name]}: {summary['counts'][name]:,} against {count:,}")
    return ["This run against the paper:", *lines] if lines else []


def describe(summary: Summary) -> str:
    """The short summary that a run prints."""
    counts, settings = summary["counts"], summary["settings"]
    skipped = [f"{count:,} skipped: {reason}" for reason, count in summary["skipped"].items()]
    inconclusive = [f"{count:,} inconclusive: {reason}" for reason, count in summary["inconclusive"].items()]
    best = [f"{edge['predictor']} -> {edge['target']}, effect {edge['effect']:.2f}" for edge in summary["best_edges"]]
    null_check = ": ".join(filter(None, [null_check_outcome(summary), null_check_detail(summary)]))
    lines = [
        f"Screened {counts['screened_genes']:,} of {counts['input_genes']:,} genes in {counts['controls']:,} control "
        f"cells ({settings['method']} method, {settings['model']} model).",
        *_section("Targets", [_counted(summary["targets"]), *skipped]),
        *_section("Edges", [_counted(summary["verdicts"]), *inconclusive]),
        *_section("Best edges", best),
        *_section("Featured", _featured_lines(summary)),
        *_section("Null check", [null_check]),
        *_section("Knockdowns", _knockdown_lines(summary)),
        *_published_lines(summary),
    ]
    notes = [*(f"Warning: {warning}" for warning in summary["warnings"]), VERDICT_MEANING]
    return "\n\n".join(["\n".join(lines), *(textwrap.fill(note, _LINE_WIDTH) for note in notes)])
