"""The tail of the difference between two skewed means, by a saddlepoint approximation.

A sum of counts is far from normal when it is small. It is modelled by Tweedie's family, whose variance is the mean to
some power: 0 is the normal law, 1 Poisson's, 2 the gamma law, and higher powers have heavier right tails. The power is
chosen to give the sum's skew. Comparing two such means has a closed form (Barndorff-Nielsen's r*, as in Skovgaard
1987), which allows for the error of both. For Poisson counts it is the conditional binomial test.
"""

import numpy as np

from wellspec_core._checks import Array

_NEAR_ZERO = 1e-3  # the correction is 0 / 0 where the two means agree, and of no account
_TINY_EXPONENT = 1e-100  # stands in for 0


def _box_cox(log_ratio: Array, exponent: Array) -> Array:
    """(ratio^exponent - 1) / exponent, which is the log ratio at an exponent of 0."""
    exponent = np.where(exponent == 0, _TINY_EXPONENT, exponent)
    return np.expm1(exponent * log_ratio) / exponent


def _deviance(log_ratio: Array, slope: Array, power: Array) -> Array:
    """Of a value that is that ratio times its mean of 1. `slope` is its `_box_cox` at an exponent of 1 - power."""
    return 2 * (np.exp(log_ratio) * slope - _box_cox(log_ratio, 2 - power))


def normal_scores(fold: Array, own_precision: Array, other_precision: Array, power: Array) -> Array:
    """Of one mean being `fold` times another. A precision is one over a mean's relative variance if they agree."""
    both = own_precision + other_precision
    pooled = (own_precision * fold + other_precision) / both
    own = np.log(fold / pooled)
    other = -np.log(pooled)

    own_slope, other_slope = _box_cox(own, 1 - power), _box_cox(other, 1 - power)
    deviance = own_precision * _deviance(own, own_slope, power) + other_precision * _deviance(other, other_slope, power)
    root = np.sign(fold - 1) * np.sqrt(np.maximum(deviance, 0))
    gap = own_slope - other_slope
    wald = gap * np.exp(power * (own + other) / 2) * np.sqrt(own_precision * other_precision / both)

    is_apart = np.abs(root) > _NEAR_ZERO
    correction = np.log(np.where(is_apart, wald / root, 1)) / np.where(is_apart, root, 1)
    corrected = root + correction
    # With next to no counts the correction can exceed what it corrects.
    return np.where(corrected * root < 0, 0, np.clip(corrected, -2 * np.abs(root), 2 * np.abs(root)))
