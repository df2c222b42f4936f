"""The few lines that tell a person what a run found."""

import textwrap

from wellspec._methods import SCREEN_METHODS
from wellspec._results.columns import VERDICT_MEANING
from wellspec._results.summary import Summary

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
    parts = []
    if null["rate"] is not None:
        parts.append(
            f"false alarms in {null['false_alarms']} of {null['tests']} tests on shuffled controls "
            f"({null['rate']:.0%}; up to {100 * summary['settings']['alpha']:g}% expected)"
        )
    if null["failed"]:
        parts.append(f"{null['failed']} test(s) could not be computed")
    if edge_null := null["without_edges"]:
        parts.append(
            f"with programs and no true edge, {edge_null['calls']} of {edge_null['edges']:,} edges were called, so "
            f"expect about {edge_null['expected_calls']:,.0f} call(s) from nothing"
        )
    return "; ".join(parts)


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
    test = "not tested" if featured["global_p"] is None else f"global p {featured['global_p']:.2g}"
    heading = (
        f"{featured['gene']} (the paper's pick: the highest blanket agreement, "
        f"{featured['blanket_agreement']:.2f}; {test})"
    )
    return [heading, *(f"{gene}: {words(verdict)}" for gene, verdict in featured["verdicts"].items())]


def sham_check_sentence(summary: Summary) -> str:
    """The outcome of the sham check."""
    shams = summary["sham_check"]
    if shams is None:
        return "not run"
    kind = "random sets of controls" if shams["column"] is None else "non-targeting guides"
    return (
        f"{'passed' if shams['passed'] else 'FAILED'}: effects in {shams['rate']:.1%} of {shams['tests']:,} tests of "
        f"{shams['shams']} {kind} ({shams['level']:.0%} expected)"
    )


def _knockdown_sections(summary: Summary) -> list[str]:
    perturbations, scorecard = summary["perturbations"], summary["scorecard"]
    if perturbations is None or scorecard is None:
        return _section("Knockdowns", ["none that can check an edge"])
    moved = "raised" if perturbations["direction"] == "up" else "lowered"
    lines = [
        f"{perturbations['count']:,} perturbations; {perturbations['worked']:,} of the "
        f"{perturbations['on_target_tested']:,} that could be checked {moved} their own gene",
        f"edges: {_counted(summary['knockdown_verdicts'])}",
    ]
    return [
        *_section("Sham check", [sham_check_sentence(summary)]),
        *_section("Knockdowns", lines),
        *_section("Scorecard", textwrap.wrap(scorecard["sentence"], _LINE_WIDTH - _HEADING_WIDTH)),
    ]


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
        *_knockdown_sections(summary),
        *_published_lines(summary),
    ]
    notes = [*(f"Warning: {warning}" for warning in summary["warnings"]), VERDICT_MEANING]
    return "\n\n".join(["\n".join(lines), *(textwrap.fill(note, _LINE_WIDTH) for note in notes)])
