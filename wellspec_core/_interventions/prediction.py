"""What the control cells predict of a perturbation, without leaving their range."""

from dataclasses import dataclass

import numpy as np

from wellspec_core._calibrated.expression import tie_draws, untied
from wellspec_core._checks import Array
from wellspec_core._interventions.value_scale import ValueScale
from wellspec_core._regression.covariates import Covariates

_TAIL_SHARE = 0.2
_EXTREME_SHARE = 0.05  # the outer part of the tail, which shows whether the curve is turning back


@dataclass(frozen=True)
class Tail:
    """The fifth of the controls at one end of the predictor, against all of them, in log2 fold changes.

    `predictor` is how far that fifth truly lies from the mean, counting noise aside. `outward_z` is the normal score of
    the target in the outermost cells against the rest of the fifth.
    """

    target: float
    target_se: float
    predictor: float
    outward_z: float


@dataclass(frozen=True)
class Tails:
    """A knockdown is held to the low tail, and an activation to the high one."""

    low: Tail
    high: Tail


class _Gene:
    """A gene's amounts in the controls, and what their covariates lead one to expect."""

    def __init__(self, values: Array, covariates: Covariates, scale: ValueScale) -> None:
        self._scale, self._depth = scale, covariates.depth
        self.amounts = scale.amounts(values, covariates.depth)
        self.expected = covariates.trends.expected_counts(self.amounts)

    def log2fc(self, cells: Array) -> tuple[float, float]:
        """Of those cells, with its standard error."""
        amounts, expected = self.amounts[cells], self.expected[cells]
        if unit := self._scale.difference_unit:
            differences = (amounts - expected) / self._depth[cells]
            return float(differences.mean() / unit), float(differences.std() / np.sqrt(len(amounts)) / unit)
        if amounts.sum() <= 0 or expected.sum() <= 0:
            return np.nan, np.nan
        fold = amounts.sum() / expected.sum()
        relative_error = np.linalg.norm(amounts - fold * expected) / amounts.sum()
        return float(np.log2(fold)), float(relative_error / np.log(2))


def _tail(predictor: _Gene, target: _Gene, position: Array, position_of_one_less: Array | None) -> Tail:
    """The tail in which `position` is lowest."""
    extreme_end, tail_end = np.quantile(position, [_EXTREME_SHARE, _TAIL_SHARE])
    in_tail = position <= tail_end
    is_extreme = position <= extreme_end
    if position_of_one_less is None:
        true_position = predictor.log2fc(in_tail)[0]
    else:
        # For a Poisson count X of rate r, E[r g(X)] = E[X g(X - 1)]. Here g says whether the cell is in the tail.
        true_total = predictor.amounts[position_of_one_less <= tail_end].sum()
        true_position = float(np.log2(max(true_total, 1) / max(predictor.expected[in_tail].sum(), 1)))
    outer, outer_se = target.log2fc(is_extreme)
    inner, inner_se = target.log2fc(in_tail & ~is_extreme)
    spread = float(np.hypot(outer_se, inner_se))
    return Tail(*target.log2fc(in_tail), true_position, (outer - inner) / spread if spread > 0 else np.nan)


def predict_tails(x: Array, y: Array, covariates: Covariates, scale: ValueScale, name: str, seed: int) -> Tails:
    """The target `y` at either end of the predictor `x`, called `name`, with no other gene held fixed.

    Returns
    -------
    low, high
        A `Tail` for the fifth of the cells in which `x` is lowest, and one for the fifth in which it is highest.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> rate = generator.lognormal(3, 0.5, 1000)
    >>> x, y = generator.poisson(rate, (2, 1000)).astype(float)
    >>> covariates = wellspec_core.Covariates.none(1000)
    >>> tails = wellspec_core.predict_tails(x, y, covariates, wellspec_core.ValueScale.COUNTS, "STAT1", 0)
    >>> tails.low.target < 0 < tails.high.target
    True
    """
    predictor = _Gene(x, covariates, scale)
    target = _Gene(y, covariates, scale)
    draws = tie_draws(seed, name, "controls", len(x))
    spread_out = untied(x, x, draws, is_counts=scale.is_counts)
    position = covariates.trends.removed_from(spread_out)
    if not scale.is_counts:
        return Tails(_tail(predictor, target, position, None), _tail(predictor, target, -position, None))
    one_less = position - spread_out + untied(np.maximum(x - 1, 0), x, draws, is_counts=True)
    return Tails(_tail(predictor, target, position, one_less), _tail(predictor, target, -position, -one_less))
