"""Sort the edges by what is known of them, and count what stands in the way of the rest."""

from enum import StrEnum
from typing import TypedDict

import numpy as np
import pandas as pd

from wellspec._results.findings import Findings
from wellspec._results.scorecard import in_order_of_merit
from wellspec._results.track_record import is_recommended
from wellspec_core import cells_needed
from wellspec_core.unstable import (
    CONFIRMED,
    CONTRADICTED,
    NOT_WELL_SPECIFIED,
    UNDECIDED,
    WELL_SPECIFIED,
    Array,
    ReasonCode,
)

_EXAMPLES = 5
_SCALE_UP = 4  # a larger experiment that a laboratory might still do


class EvidenceKind(StrEnum):
    """What is known of an edge. A knockdown's word goes before that of the controls."""

    CONFIRMED = "confirmed"
    TO_TEST = "to_test"
    CONTRADICTED = "contradicted"
    REJECTED = "rejected"
    PROGRAMS = "programs"
    OPEN = "open"


class ExampleEdge(TypedDict):
    predictor: str
    target: str
    verdict: str
    effect: float | None
    predicted_log2fc: float | None
    observed_log2fc: float | None
    background_rate: float | None
    program_share: float | None
    knockdown_reason_code: str


class EdgeGroup(TypedDict):
    """The edges with one kind of evidence."""

    count: int
    examples: list[ExampleEdge]


class Reach(TypedDict):
    """Of the open edges that counting noise puts out of reach, how many a larger experiment could test."""

    edges: int
    factor: int
    with_more_cells: int  # `factor` times the controls
    with_more_depth: int  # `factor` times the counts in each cell
    with_both: int


class Undecided(TypedDict):
    """The edges that neither the controls nor a knockdown decide, and that programs do not explain."""

    edges: int
    by_reason: dict[str, int]  # by reason_code
    by_knockdown_reason: dict[str, int]  # by knockdown_reason_code
    not_perturbed: int
    distrusted: int  # well-specified, but the track record failed or the reverse is confirmed
    reach: Reach | None


def evidence_of(edges: pd.DataFrame) -> pd.Series:
    """Each edge's kind of evidence, as text."""
    first_that_holds = {
        EvidenceKind.CONFIRMED: edges["knockdown_verdict"] == CONFIRMED,
        EvidenceKind.CONTRADICTED: edges["knockdown_verdict"] == CONTRADICTED,
        EvidenceKind.TO_TEST: is_recommended(edges),
        EvidenceKind.REJECTED: edges["verdict"] == NOT_WELL_SPECIFIED,
        EvidenceKind.PROGRAMS: edges["reason_code"] == ReasonCode.PROGRAMS_EXPLAIN,
    }
    kinds = np.select(
        list(first_that_holds.values()), [kind.value for kind in first_that_holds], EvidenceKind.OPEN.value
    )
    return pd.Series(kinds.tolist(), edges.index, dtype=object)


def edges_with(edges: pd.DataFrame, kind: EvidenceKind) -> pd.DataFrame:
    """Those edges: the best supported first, or, of those that must not be read causally, the strongest."""
    chosen = edges[evidence_of(edges) == kind]
    if kind in (EvidenceKind.TO_TEST, EvidenceKind.OPEN):
        return in_order_of_merit(chosen)
    if kind is not EvidenceKind.CONFIRMED:
        return chosen.sort_values("effect", key=np.abs, ascending=False, kind="stable")
    support = pd.DataFrame(
        {
            "controls_agree": chosen["verdict"] == WELL_SPECIFIED,
            "standard_errors": (chosen["observed_log2fc"] / chosen["observed_log2fc_se"]).abs(),
        }
    )
    return chosen.loc[support.sort_values(["controls_agree", "standard_errors"], ascending=False).index]


def in_order_of_support(edges: pd.DataFrame) -> pd.DataFrame:
    """All the edges, a kind of evidence at a time."""
    return edges.loc[[label for kind in EvidenceKind for label in edges_with(edges, kind).index]]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _example(edge: pd.Series) -> ExampleEdge:
    return ExampleEdge(
        predictor=edge["predictor"],
        target=edge["target"],
        verdict=edge["verdict"],
        effect=_number(edge["effect"]),
        predicted_log2fc=_number(edge["predicted_log2fc"]),
        observed_log2fc=_number(edge["observed_log2fc"]),
        background_rate=_number(edge["background_rate"]),
        program_share=_number(edge["program_share"]),
        knockdown_reason_code=edge["knockdown_reason_code"],
    )


def edge_groups(edges: pd.DataFrame) -> dict[str, EdgeGroup]:
    """How many edges have each kind of evidence, and the first few."""
    groups = {}
    for kind in EvidenceKind:
        members = edges_with(edges, kind)
        examples = [_example(edge) for _, edge in members.head(_EXAMPLES).iterrows()]
        groups[kind.value] = EdgeGroup(count=len(members), examples=examples)
    return groups


def _with_more_depth(reliabilities: Array) -> Array:
    """Counting noise falls in proportion to the counts, and the genes' own variation stays."""
    return reliabilities / (reliabilities + (1 - reliabilities) / _SCALE_UP)


def _reach(edges: pd.DataFrame, findings: Findings) -> Reach | None:
    noisy = edges[edges["reason_code"] == ReasonCode.OUT_OF_REACH]
    if noisy.empty:
        return None
    genes = pd.Index(findings.names)
    predictors = findings.reliabilities[genes.get_indexer(noisy["predictor"])]
    targets = findings.reliabilities[genes.get_indexer(noisy["target"])]
    needed = cells_needed(predictors, targets)
    needed_if_deeper = cells_needed(_with_more_depth(predictors), _with_more_depth(targets))
    controls = findings.prepared.participants.counts.controls
    return Reach(
        edges=len(noisy),
        factor=_SCALE_UP,
        with_more_cells=int((needed <= _SCALE_UP * controls).sum()),
        with_more_depth=int((needed_if_deeper <= controls).sum()),
        with_both=int((needed_if_deeper <= _SCALE_UP * controls).sum()),
    )


def _tally(codes: pd.Series) -> dict[str, int]:
    """The most common first."""
    counts = codes[codes != ""].value_counts().sort_index()
    return {str(code): int(count) for code, count in counts.sort_values(ascending=False, kind="stable").items()}


def undecided_edges(edges: pd.DataFrame, findings: Findings | None) -> Undecided:
    """Without the findings, as for a folder of an earlier release, the reach is not known."""
    unsettled = edges[evidence_of(edges) == EvidenceKind.OPEN]
    was_perturbed = unsettled["knockdown_verdict"] == UNDECIDED
    return Undecided(
        edges=len(unsettled),
        by_reason=_tally(unsettled["reason_code"]),
        by_knockdown_reason=_tally(unsettled["knockdown_reason_code"]),
        not_perturbed=int((~was_perturbed & unsettled["forward_p"].isna()).sum()),
        distrusted=int((unsettled["verdict"] == WELL_SPECIFIED).sum()),
        reach=None if findings is None else _reach(unsettled, findings),
    )
