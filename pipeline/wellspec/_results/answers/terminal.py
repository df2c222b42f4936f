"""The summary that a run prints."""

import textwrap
from dataclasses import replace

import pandas as pd

from wellspec._methods import SCREEN_METHODS
from wellspec._results.answers.questions import five_answers
from wellspec._results.answers.records import Answer, EdgeList, Point
from wellspec._results.answers.remedies import knockdown_points
from wellspec._results.cautions import first_cautions
from wellspec._results.columns import VERDICT_MEANING
from wellspec._results.summary import Summary
from wellspec._results.wording import words

_PUBLISHED = {"cells": "cells", "genes": "genes", "controls": "controls", "screened_genes": "genes screened"}
_LINE_WIDTH = 100
_INDENT = "   "
# The report has the rest. These keep the summary to about one page.
_EDGES_SHOWN = 2
_REASONS_SHOWN = 2


def _wrapped(text: str, depth: int) -> str:
    indent = _INDENT * depth
    return textwrap.fill(
        text, _LINE_WIDTH, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
    )


def _point_line(point: Point, depth: int = 1) -> str:
    return _wrapped(f"- {point.lead}{point.separator}{point.text}", depth)


def _list_lines(edges: EdgeList) -> list[str]:
    if not edges.count:
        return []
    lines = [_wrapped(f"- {edges.title} ({edges.count:,})", 1)]
    shown = edges.lines[:_EDGES_SHOWN]
    names = [f"{edge.predictor} -> {edge.target}" for edge in shown]
    width = max(map(len, names))
    for name, edge in zip(names, shown, strict=True):
        lines.append(f"{_INDENT * 2}{name:<{width}}  {edge.detail}".rstrip())
    if edges.note:
        indent = _INDENT * 2
        lines.append(textwrap.fill(edges.note, _LINE_WIDTH, initial_indent=indent, subsequent_indent=indent))
    return lines


def _answer_lines(number: int, answer: Answer) -> list[str]:
    lines = [f"{number}. {answer.question}", _wrapped(f"{answer.headline}.", 1)]
    lines += [_point_line(point) for point in answer.points]
    for edges in answer.lists:
        lines += _list_lines(edges)
    return lines


def _undecided_lines(number: int, answer: Answer, of_knockdowns: list[Point]) -> list[str]:
    """The most common reasons of the controls, and of the knockdowns."""
    if answer.points[_REASONS_SHOWN:] or of_knockdowns[_REASONS_SHOWN:]:
        answer = replace(answer, headline=f"{answer.headline}; the report has more reasons")
    lines = _answer_lines(number, replace(answer, points=answer.points[:_REASONS_SHOWN]))
    if of_knockdowns:
        lines += [_wrapped("Why no knockdown settled them:", 1), *map(_point_line, of_knockdowns[:_REASONS_SHOWN])]
    return lines


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {words(name)}" for name, count in counts.items() if count) or "none"


def _opening_lines(summary: Summary) -> list[str]:
    counts, settings = summary["counts"], summary["settings"]
    return [
        f"Screened {counts['screened_genes']:,} of {counts['input_genes']:,} genes in {counts['controls']:,} control "
        f"cells ({settings['method']} method, {settings['model']} model).",
        f"Targets: {_tally(summary['targets'])}",
        *(f"{_INDENT}{count:,} skipped: {reason}" for reason, count in summary["skipped"].items()),
        f"Edges, by the controls alone: {_tally(summary['verdicts'])}",
    ]


def _featured_lines(summary: Summary) -> list[str]:
    featured = summary["featured_target"]
    if featured is None or not SCREEN_METHODS[summary["settings"]["method"]].features_a_target:
        return []
    test = "not tested" if featured["global_p"] is None else f"global p {featured['global_p']:.2g}"
    heading = (
        f"Featured: {featured['gene']} (the paper's pick: the highest blanket agreement, "
        f"{featured['blanket_agreement']:.2f}; {test})"
    )
    return [heading, *(f"{_INDENT}{gene}: {words(verdict)}" for gene, verdict in featured["verdicts"].items())]


def _published_lines(summary: Summary) -> list[str]:
    lines = []
    for name, count in summary["published"].items():
        if name in _PUBLISHED:
            lines.append(f"{_INDENT}{_PUBLISHED[name]}: {summary['counts'][name]:,} against {count:,}")
    return ["This run against the paper:", *lines] if lines else []


def describe(summary: Summary, perturbations: pd.DataFrame) -> str:
    """What was screened, the five answers, and the warnings."""
    *answers, undecided = five_answers(summary, perturbations)
    sections = [_answer_lines(number, answer) for number, answer in enumerate(answers, start=1)]
    sections.append(_undecided_lines(len(answers) + 1, undecided, knockdown_points(summary)))
    sections = [_opening_lines(summary), *sections, _featured_lines(summary), _published_lines(summary)]
    paragraphs = ["\n".join(lines) for lines in sections if lines]
    first = first_cautions(summary["track_record"], summary["specificity"])
    notes = [*(f"Warning: {warning}" for warning in summary["warnings"] if warning not in first), VERDICT_MEANING]
    opening = [textwrap.fill(warning, _LINE_WIDTH) for warning in first]
    return "\n\n".join([*opening, *paragraphs, *(textwrap.fill(note, _LINE_WIDTH) for note in notes)])
