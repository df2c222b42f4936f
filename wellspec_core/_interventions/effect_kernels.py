"""The loops over perturbed cells. Cells lie in the order of their groups, which start at `starts`."""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel, inlined


@inlined
def _count_below(ordered: Array, first: int, stop: int, value: float) -> int:
    """How many of ordered[first:stop] are below the value. Halving without branches is several times as fast."""
    position = first
    length = stop - first
    while length > 1:
        half = length // 2
        position += half * (ordered[position + half - 1] < value)
        length -= half
    return position - first + (ordered[position] < value)


@exact_kernel
def rank_sums(
    ordered_controls: Array, stratum_starts: Array, values: Array, strata: Array, weights: Array, starts: Array
) -> Array:
    """Each group's weighted sum of how far its cells rank above the middle of their stratum's controls."""
    sums = np.zeros(len(starts) - 1)
    for group in range(len(sums)):
        for cell in range(starts[group], starts[group + 1]):
            first = stratum_starts[strata[cell]]
            stop = stratum_starts[strata[cell] + 1]
            below = _count_below(ordered_controls, first, stop, values[cell])
            sums[group] += weights[cell] * (below - (stop - first) / 2)
    return sums


@exact_kernel
def group_moments(observed: Array, expected: Array, starts: Array) -> Array:
    """For each group, the sums of: observed, expected, observed², their product, and expected²."""
    sums = np.zeros((len(starts) - 1, 5))
    for group in range(len(sums)):
        for cell in range(starts[group], starts[group + 1]):
            sums[group, 0] += observed[cell]
            sums[group, 1] += expected[cell]
            sums[group, 2] += observed[cell] ** 2
            sums[group, 3] += observed[cell] * expected[cell]
            sums[group, 4] += expected[cell] ** 2
    return sums.T


@inlined
def _area_below(ordered: Array, partial_sums: Array, position: float) -> float:
    """The integral of the controls' quantile function up to a position, which is counted in cells."""
    whole = min(int(position), len(ordered) - 1)
    return partial_sums[whole] + (position - whole) * ordered[whole]


@exact_kernel
def wasserstein_distances(ordered_controls: Array, ordered_values: Array, starts: Array) -> Array:
    """The area between each group's quantile function and the controls'. Values are sorted within each group."""
    controls = len(ordered_controls)
    partial_sums = np.zeros(controls + 1)
    partial_sums[1:] = np.cumsum(ordered_controls)
    distances = np.zeros(len(starts) - 1)
    for group in range(len(distances)):
        width = controls / max(starts[group + 1] - starts[group], 1)
        for cell in range(starts[group], starts[group + 1]):
            value = ordered_values[cell]
            left = (cell - starts[group]) * width
            right = left + width
            # Only the controls between left and right can decide where the two functions cross.
            first = min(int(left), controls - 1)
            crossing = first + _count_below(ordered_controls, first, min(int(right) + 1, controls), value)
            middle = min(max(float(crossing), left), right)
            at_left = _area_below(ordered_controls, partial_sums, left)
            at_middle = _area_below(ordered_controls, partial_sums, middle)
            at_right = _area_below(ordered_controls, partial_sums, right)
            distances[group] += value * (middle - left) - (at_middle - at_left)
            distances[group] += (at_right - at_middle) - value * (right - middle)
    return distances / controls
