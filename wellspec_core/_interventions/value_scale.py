"""What an input's values are, as far as fold changes care."""

from enum import StrEnum

import numpy as np

from wellspec_core._checks import Array

_LARGEST_LOG = 20  # a log count cannot be larger, since e^20 is beyond any cell's total


class ValueScale(StrEnum):
    COUNTS = "counts"
    LOG1P = "log1p"  # natural logs of 1 plus an amount, as from scanpy
    LINEAR = "linear"  # amounts
    LOG = "log"  # taken to be natural logs, for want of anything better
    READINGS = "readings"  # neither amounts nor their logs, so a change is a difference

    @classmethod
    def of(cls, sample: Array, is_counts: bool) -> "ValueScale":
        """From a sample of the values."""
        if is_counts:
            return cls.COUNTS
        if sample.min(initial=0) < 0:
            return cls.LOG if np.abs(sample).max() <= _LARGEST_LOG else cls.READINGS
        return cls.LOG1P if sample.max(initial=0) <= _LARGEST_LOG else cls.LINEAR

    @property
    def is_counts(self) -> bool:
        return self is ValueScale.COUNTS

    @property
    def difference_unit(self) -> float | None:
        """What a difference of means is divided by; None where a change is a ratio."""
        return {ValueScale.LOG: float(np.log(2)), ValueScale.READINGS: 1.0}.get(self)

    def amounts(self, values: Array, depth: Array | float) -> Array:
        """Values whose expectation is in proportion to the depth, as that of counts is."""
        if self is ValueScale.COUNTS:
            return values
        if self is ValueScale.LOG1P:
            return np.expm1(np.minimum(values, _LARGEST_LOG)) * depth
        return values * depth
