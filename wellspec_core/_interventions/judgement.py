"""Hold an edge against the perturbation of its predictor."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._interventions.effects import KNOCKDOWN_LEVEL, LEAST_PERTURBED_CELLS
from wellspec_core._interventions.prediction import Tail

CONFIRMED = "confirmed"
CONTRADICTED = "contradicted"
UNDECIDED = "undecided"
KNOCKDOWN_VERDICTS = (CONFIRMED, CONTRADICTED, UNDECIDED)
#: The directions in which a screen's perturbations move their own genes.
DOWN, UP = -1, 1
_CLEAR_Z = 1.96  # standard errors from 0, in either direction, at 5%
_SHORT_Z = 1.645  # one-sided at 5%; a true effect lies well above its floor, so far fewer fall this short
_TURNING_Z = 1.0  # low, since the only cost of a false alarm is an undecided edge


class KnockdownReason(Enum):
    """Why an edge is not confirmed."""

    FEW_CELLS = auto()
    NOT_MEASURABLE = auto()
    WRONG_WAY = auto()
    NO_PREDICTION = auto()
    FAILED = auto()
    CURVE_TURNS = auto()
    IMPRECISE = auto()
    NO_EFFECT = auto()
    OPPOSITE_EFFECT = auto()
    ONE_GUIDE = auto()
    NEARBY = auto()


@dataclass(frozen=True)
class Change:
    """A gene under a perturbation."""

    log2fc: float
    se: float
    p_value: float

    def goes(self, direction: float) -> bool:
        """Is it a significant change with that sign?"""
        return bool(self.p_value <= KNOCKDOWN_LEVEL and self.log2fc * direction > 0)


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: KnockdownReason | None
    predicted_log2fc: float


def screen_direction(on_target_log2fc: Array, on_target_p: Array) -> int:
    """UP if most of the perturbations that move their own gene raise it, and otherwise DOWN.

    Returns
    -------
    `UP` (1) or `DOWN` (-1).

    Examples
    --------
    >>> log2fc, p_values = np.array([2.1, 1.7, -0.1]), np.array([1e-9, 1e-6, 0.4])
    >>> wellspec_core.screen_direction(log2fc, p_values) == wellspec_core.UP
    True
    """
    moved = on_target_log2fc[on_target_p <= KNOCKDOWN_LEVEL]
    return UP if (moved > 0).sum() > (moved < 0).sum() else DOWN


def _share_of_tail_reached(tail: Tail, on_target: Change, direction: int) -> float:
    """The RNA is only the least dose, since a knockout removes protein too. So this never scales a prediction up."""
    if not on_target.goes(direction) or not tail.predictor * direction > 0:
        return 1.0
    return min(on_target.log2fc / tail.predictor, 1.0)


def judge_edge(tail: Tail, observed: Change, on_target: Change, cells: int, direction: int) -> Judgement:
    """The prediction is a floor: a change may exceed it many times over, but should not fall short of it.

    Returns
    -------
    verdict, reason
        "confirmed", "contradicted" or "undecided", and a `KnockdownReason` unless it is confirmed.
    predicted_log2fc
        The change in the target that `observed` was held to.

    Examples
    --------
    >>> tail = wellspec_core.Tail(target=-0.5, target_se=0.05, predictor=-1.0, outward_z=-2.0)
    >>> on_target = wellspec_core.Change(log2fc=-2.0, se=0.1, p_value=1e-20)
    >>> falls = wellspec_core.Change(log2fc=-0.9, se=0.1, p_value=1e-10)
    >>> wellspec_core.judge_edge(tail, falls, on_target, 150, wellspec_core.DOWN).verdict
    'confirmed'
    >>> stays = wellspec_core.Change(log2fc=0.0, se=0.1, p_value=0.9)
    >>> wellspec_core.judge_edge(tail, stays, on_target, 150, wellspec_core.DOWN).verdict
    'contradicted'
    """
    share = _share_of_tail_reached(tail, on_target, direction)
    predicted = share * tail.target
    sign = np.sign(predicted)

    def undecided(reason: KnockdownReason) -> Judgement:
        return Judgement(UNDECIDED, reason, predicted)

    if cells < LEAST_PERTURBED_CELLS:
        return undecided(KnockdownReason.FEW_CELLS)
    if np.isnan([observed.log2fc, observed.se, observed.p_value]).any():
        return undecided(KnockdownReason.NOT_MEASURABLE)
    if on_target.goes(-direction):
        return undecided(KnockdownReason.WRONG_WAY)
    if not abs(tail.target) > _CLEAR_Z * tail.target_se:
        return undecided(KnockdownReason.NO_PREDICTION)
    if observed.goes(sign):
        return Judgement(CONFIRMED, None, predicted)
    if not on_target.goes(direction):
        return undecided(KnockdownReason.FAILED)
    shortfall = sign * (predicted - observed.log2fc)
    if shortfall <= _SHORT_Z * np.hypot(observed.se, share * tail.target_se):
        return undecided(KnockdownReason.IMPRECISE)
    if sign * tail.outward_z < -_TURNING_Z:
        return undecided(KnockdownReason.CURVE_TURNS)
    reason = KnockdownReason.OPPOSITE_EFFECT if observed.goes(-sign) else KnockdownReason.NO_EFFECT
    return Judgement(CONTRADICTED, reason, predicted)
