"""The form of an answer."""

from dataclasses import dataclass, field

from wellspec._results.evidence import EvidenceKind


@dataclass(frozen=True)
class EdgeLine:
    predictor: str
    target: str
    detail: str


@dataclass(frozen=True)
class EdgeList:
    """The first few of the `count` edges with one kind of evidence."""

    evidence: EvidenceKind | None  # None for the network from the knockdowns
    title: str
    count: int
    lines: list[EdgeLine]
    note: str = ""


@dataclass(frozen=True)
class Point:
    """A short statement, and the words that lead it."""

    lead: str
    text: str
    separator: str = ": "


@dataclass(frozen=True)
class Answer:
    """`details` are for further down the report, and are not printed."""

    question: str
    headline: str
    points: list[Point] = field(default_factory=list)
    lists: list[EdgeList] = field(default_factory=list)
    is_alarming: bool = False
    details: list[Point] = field(default_factory=list)
