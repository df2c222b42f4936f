"""The loops over a gene's non-zero values. `starts` and `groups` list each cell's groups, as in a CSR matrix."""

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
def sums_of_counts(
    cells: Array, counts: Array, pool_of_cell: Array, h: Array, w: Array, starts: Array, groups: Array, n_groups: int
) -> Array:
    """Groups by the sums of u, uu, uw, uuu, uuw and uww, where u is the count times its pool's h."""
    sums = np.zeros((n_groups, 6))
    for entry, cell in enumerate(cells):
        u = h[pool_of_cell[cell]] * counts[entry]
        own_w = w[pool_of_cell[cell]]
        for place in range(starts[cell], starts[cell + 1]):
            group = groups[place]
            sums[group, 0] += u
            sums[group, 1] += u * u
            sums[group, 2] += u * own_w
            sums[group, 3] += u * u * u
            sums[group, 4] += u * u * own_w
            sums[group, 5] += u * own_w * own_w
    return sums


@inlined
def _area_below(ordered: Array, partial_sums: Array, position: float) -> float:
    """The integral of the controls' quantile function up to a position, which is counted in cells."""
    whole = np.uint64(min(int(position), len(ordered) - 1))
    return partial_sums[whole] + (position - whole) * ordered[whole]


@exact_kernel
def wasserstein_distances(
    ordered_controls: Array, cells: Array, ordered_values: Array, starts: Array, groups: Array, sizes: Array
) -> Array:
    """The area between each group's quantile function and the controls'.

    No value is negative. The `cells` that have one above 0 come in the order of their values.
    """
    controls = len(ordered_controls)
    partial_sums = np.zeros(controls + 1)
    partial_sums[1:] = np.cumsum(ordered_controls)

    zeros = sizes.copy()
    for cell in cells:
        for entry in range(starts[cell], starts[cell + 1]):
            zeros[groups[entry]] -= 1
    widths = controls / np.maximum(sizes, 1)
    # A group's zeros come first, and lie below all that the controls have there.
    areas = np.array([_area_below(ordered_controls, partial_sums, position) for position in zeros * widths])
    distances = areas.copy()
    places = zeros

    for rank, cell in enumerate(cells):
        value = ordered_values[rank]
        for entry in range(starts[cell], starts[cell + 1]):
            group = groups[entry]
            place, width, at_left = places[group], widths[group], areas[group]
            distance = 0.0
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
            places[group] += 1
            areas[group] = at_right
            distances[group] += distance
    return distances / controls


@exact_kernel
def controls_first(cells: Array, values: Array, place_of_cell: Array, controls: int) -> tuple[Array, Array]:
    """Those cells' places and values, less any whose place is -1, with the places below `controls` first."""
    places, kept = np.empty(len(cells), np.int64), np.empty(len(cells), values.dtype)
    count = 0
    for least, stop in (0, controls), (controls, len(place_of_cell)):
        for entry in range(len(cells)):
            place = place_of_cell[np.uint32(cells[entry])]
            if least <= place < stop:
                places[count], kept[count] = place, values[entry]
                count += 1
    return places[:count], kept[:count]
