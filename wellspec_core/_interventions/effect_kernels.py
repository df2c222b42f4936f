"""The loops over a gene's non-zero values. `starts` and `groups` list each cell's groups, as in a CSR matrix."""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel, inlined, vector_kernel

_FEW_ENOUGH_TO_COUNT = 64
#: So many columns are summed at once, which fills a processor's widest register.
LANES = 8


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
        for place in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            group = np.uint32(groups[place])
            sums[group, 0] += u
            sums[group, 1] += u * u
            sums[group, 2] += u * own_w
            sums[group, 3] += u * u * u
            sums[group, 4] += u * u * own_w
            sums[group, 5] += u * own_w * own_w
    return sums


@exact_kernel
def sums_over_pools(starts: Array, pools: Array, cells: Array, of_pools: Array) -> Array:
    """A CSR matrix of groups by pools, which counts their `cells`, times a matrix of pools by `LANES`."""
    sums = np.empty((len(starts) - 1, LANES))
    for group in range(len(sums)):
        # An array in place of these would be written to memory after every pool.
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
        for entry in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            count, row = cells[entry], of_pools[np.uint32(pools[entry])]
            s0, s1, s2, s3 = s0 + count * row[0], s1 + count * row[1], s2 + count * row[2], s3 + count * row[3]
            s4, s5, s6, s7 = s4 + count * row[4], s5 + count * row[5], s6 + count * row[6], s7 + count * row[7]
        sums[group] = s0, s1, s2, s3, s4, s5, s6, s7
    return sums


@vector_kernel
def sums_by_level(starts: Array, pools: Array, cells: Array, w: Array, level: Array, level_variances: Array) -> Array:
    """For each group of the same matrix: its sum of w, and the variance that the levels' factors give that sum."""
    sums = np.zeros((2, len(starts) - 1))
    of_levels = np.zeros(len(level_variances))
    for group in range(sums.shape[1]):
        for entry in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            pool = np.uint32(pools[entry])
            of_levels[np.uint32(level[pool])] += cells[entry] * w[pool]
        total = variance = 0.0
        for place in range(len(of_levels)):
            total += of_levels[place]
            variance += of_levels[place] ** 2 * level_variances[place]
            of_levels[place] = 0
        sums[0, group], sums[1, group] = total, variance
    return sums


@inlined
def _area_below(ordered: Array, partial_sums: Array, position: float) -> float:
    """The integral of the controls' quantile function up to a position, which is counted in cells."""
    whole = np.uint64(min(int(position), len(ordered) - 1))
    return partial_sums[whole] + (position - whole) * ordered[whole]


@exact_kernel
def group_and_value_keys(cells: Array, value_bits: Array, starts: Array, groups: Array) -> Array:
    """A number for each value in each of its cell's groups, which sorts by the group and then by the value.

    The bits of a float32 that is not negative sort as it does.
    """
    count = 0
    for cell in cells:
        count += starts[cell + 1] - starts[cell]
    keys = np.empty(count, np.uint64)
    count = 0
    for entry, cell in enumerate(cells):
        for place in range(starts[cell], starts[cell + 1]):
            keys[count] = np.uint64(groups[place]) << np.uint64(32) | np.uint64(value_bits[entry])
            count += 1
    return keys


@exact_kernel
def wasserstein_distances(ordered_controls: Array, ordered_values: Array, starts: Array, sizes: Array) -> Array:
    """The area between each group's quantile function and the controls'.

    No value is negative. Each group's values above 0 come in order, from its start on.
    """
    controls = len(ordered_controls)
    partial_sums = np.zeros(controls + 1)
    partial_sums[1:] = np.cumsum(ordered_controls)
    distances = np.empty(len(sizes))
    for group, size in enumerate(sizes):
        values = ordered_values[starts[group] : starts[group + 1]]
        width = controls / max(size, 1)
        # A group's zeros come first, and lie below all that the controls have there.
        zeros = size - len(values)
        distance = at_left = _area_below(ordered_controls, partial_sums, zeros * width)
        for place, value in enumerate(values, zeros):
            left = place * width
            right = left + width
            at_right = _area_below(ordered_controls, partial_sums, right)
            # Only the controls between left and right can decide where the two functions cross, and mostly they do not.
            first = min(int(left), controls - 1)
            stop = min(int(right) + 1, controls)
            lowest, highest = ordered_controls[np.uint64(first)], ordered_controls[np.uint64(stop - 1)]
            if (value - lowest) * (highest - value) <= 0:
                distance += abs(at_right - at_left - value * width)
            else:
                middle = min(max(float(first + _count_below(ordered_controls, first, stop, value)), left), right)
                at_middle = _area_below(ordered_controls, partial_sums, middle)
                distance += value * (middle - left) - (at_middle - at_left)
                distance += (at_right - at_middle) - value * (right - middle)
            at_left = at_right
        distances[group] = distance / controls
    return distances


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
