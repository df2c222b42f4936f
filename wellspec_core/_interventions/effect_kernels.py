"""The loops over perturbed cells. Cells lie in the order of their groups, which start at `starts`."""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel, inlined

_FEW_ENOUGH_TO_COUNT = 64


@inlined
def _count_below(ordered: Array, first: int, stop: int, value: float) -> int:
    """How many of ordered[first:stop] are below the value."""
    position = first
    length = stop - first
    while length > _FEW_ENOUGH_TO_COUNT:
        half = length // 2
        position += half * (ordered[position + half - 1] < value)
        length -= half
    # Unsigned indices spare the check for negative ones, so that this loop is vectorised.
    below = 0
    for place in range(np.uint64(position), np.uint64(position + length)):
        below += ordered[place] < value
    return position - first + below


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
    sums = np.zeros((5, len(starts) - 1))
    for group in range(len(starts) - 1):
        of_observed = of_expected = observed_squares = products = expected_squares = 0.0
        for cell in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            of_observed += observed[cell]
            of_expected += expected[cell]
            observed_squares += observed[cell] ** 2
            products += observed[cell] * expected[cell]
            expected_squares += expected[cell] ** 2
        sums[:, group] = of_observed, of_expected, observed_squares, products, expected_squares
    return sums


@inlined
def _area_below(ordered: Array, partial_sums: Array, position: float) -> float:
    """The integral of the controls' quantile function up to a position, which is counted in cells."""
    whole = np.uint64(min(int(position), len(ordered) - 1))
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
        distance = at_left = 0.0
        for place, value in enumerate(ordered_values[starts[group] : starts[group + 1]]):
            left = place * width
            right = left + width
            at_right = _area_below(ordered_controls, partial_sums, right)
            # Only the controls between left and right can decide where the two functions cross, and mostly they do not.
            first = min(int(left), controls - 1)
            stop = min(int(right) + 1, controls)
            if value <= ordered_controls[np.uint64(first)] or value >= ordered_controls[np.uint64(stop - 1)]:
                distance += abs(at_right - at_left - value * width)
            else:
                middle = min(max(float(first + _count_below(ordered_controls, first, stop, value)), left), right)
                at_middle = _area_below(ordered_controls, partial_sums, middle)
                distance += value * (middle - left) - (at_middle - at_left)
                distance += (at_right - at_middle) - value * (right - middle)
            at_left = at_right
        distances[group] = distance
    return distances / controls
