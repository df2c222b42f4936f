"""The validate stage's records. What could not be tested is None."""

from dataclasses import dataclass

from wellspec._storage.contents.sketches import Packed


@dataclass(frozen=True)
class KnockdownTest:
    """One gene in the cells where another is knocked down, against the controls."""

    cells: int = 0
    p_value: float | None = None
    sketch: Packed | None = None


@dataclass(frozen=True)
class Shift:
    """How the controls' model fares in the predictor's knockdown cells, on the log-normalised scale."""

    relative_bias: float | None = None
    predicted: float | None = None
    observed: float | None = None
    outside_support: float | None = None


@dataclass(frozen=True)
class EdgeCheck:
    """An edge's fit in the controls, and its tests in the knockdown cells."""

    target: str
    predictor: str
    effect: float
    fit_sketch: list[Packed]
    forward: KnockdownTest
    reverse: KnockdownTest
    shift: Shift
