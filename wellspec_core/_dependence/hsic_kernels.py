"""The sums that HSIC needs, in one tiled pass that never stores a Gram matrix."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel, inlined, use_widest_vectors, vector_kernel

_TILE = 512  # columns of the Gram matrices taken at once: their buffers stay in the fastest cache
_ROWS_PER_FLUSH = 32  # rows that the float32 column sums take in before they join the float64 totals
#: The main loop takes this many columns of x and one of y, which spares it storing their distances.
LEADING_COLUMNS = 3
_GREATEST_POWER = 60  # 2^-120 is still a normal float32
_EXPONENT_BIAS = 127  # of the float32 format
_MANTISSA_BITS = 23


@intrinsic
def _bits_as_float(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float32))

    return types.float32(types.int32), generate


@inlined
def _half_to_the(power: Any) -> Any:
    """2^-power to float32 precision. Unlike libm's exp it vectorises, and its square is never subnormal."""
    power = min(power, np.float32(_GREATEST_POWER))
    whole = np.rint(power)
    fraction = whole - power
    # Taylor series of 2^fraction on [-1/2, 1/2]: the coefficients are ln(2)^k / k!.
    series = np.float32(1.3333558e-3) + fraction * np.float32(1.5403530e-4)
    series = np.float32(9.618129e-3) + fraction * series
    series = np.float32(5.5504109e-2) + fraction * series
    series = np.float32(0.24022651) + fraction * series
    series = np.float32(0.69314718) + fraction * series
    series = np.float32(1) + fraction * series
    exponent = np.int32(np.int32(_EXPONENT_BIAS) - np.int32(whole))
    exponent_bits = np.int32(exponent << np.int32(_MANTISSA_BITS))
    return series * _bits_as_float(exponent_bits)  # type: ignore[call-arg]


@inlined
def _squared_gap(column: Array, at: Any, value: Any) -> Any:
    gap = np.float32(column[at] - value)
    return gap * gap


@inlined
def _further_distances(columns: Array, row: int, first: Any, size: Any, out: Array) -> None:
    """Squared, over the columns that the main loop leaves out. With none, `out` stays 0."""
    if len(columns):
        out[:] = 0
    for column in columns:
        value = column[row]
        for at in range(size):
            out[at] += _squared_gap(column, first + at, value)


@vector_kernel
def gram_sums(x: Array, y: Array) -> tuple[float, float, float, Array, Array]:
    """Sums of KL, K^2 and L^2 and the row sums of K and L, for kernels 2^-|a - b|^2 on columns-by-rows input.

    `x` has at least `LEADING_COLUMNS`. float32 sums run over at most one tile before they join a float64 total.
    """
    use_widest_vectors()  # type: ignore[call-arg]
    n = x.shape[1]
    rows_k = np.ones(n)
    rows_l = np.ones(n)
    total_kl = total_kk = total_ll = np.float64(0)
    x0, x1, x2, y0 = x[0], x[1], x[2], y[0]
    further_x, further_y = x[LEADING_COLUMNS:], y[1:]
    apart_x = np.zeros(_TILE, np.float32)
    apart_y = np.zeros(_TILE, np.float32)
    column_sums_k = np.zeros(_TILE, np.float32)
    column_sums_l = np.zeros(_TILE, np.float32)
    for tile in range(0, n, _TILE):
        end = min(tile + _TILE, n)
        for row in range(tile, n):
            first = np.uint64(tile)
            size = np.uint64(min(end, row) - tile)
            _further_distances(further_x, row, first, size, apart_x)
            _further_distances(further_y, row, first, size, apart_y)
            own_x0, own_x1, own_x2, own_y0 = x0[row], x1[row], x2[row], y0[row]
            sum_k = sum_l = sum_kl = sum_kk = sum_ll = np.float32(0)
            for at in range(size):
                other = first + at
                squared = _squared_gap(x0, other, own_x0) + _squared_gap(x1, other, own_x1)
                entry_k = _half_to_the(apart_x[at] + squared + _squared_gap(x2, other, own_x2))
                entry_l = _half_to_the(apart_y[at] + _squared_gap(y0, other, own_y0))
                column_sums_k[at] += entry_k
                column_sums_l[at] += entry_l
                sum_k += entry_k
                sum_l += entry_l
                sum_kk += entry_k * entry_k
                sum_ll += entry_l * entry_l
                sum_kl += entry_k * entry_l
            rows_k[row] += sum_k
            rows_l[row] += sum_l
            total_kl = total_kl + sum_kl
            total_kk = total_kk + sum_kk
            total_ll = total_ll + sum_ll
            if row % _ROWS_PER_FLUSH == _ROWS_PER_FLUSH - 1 or row == n - 1:
                for at in range(end - tile):
                    rows_k[tile + at] += column_sums_k[at]
                    rows_l[tile + at] += column_sums_l[at]
                    column_sums_k[at] = column_sums_l[at] = 0
    # The loops saw the lower triangle. The matrices are symmetric, with ones on the diagonal.
    return 2 * total_kl + n, 2 * total_kk + n, 2 * total_ll + n, rows_k, rows_l


@exact_kernel
def ranked_gap(ordered: Array, rank: int) -> float:
    """Element `rank` of the sorted pairwise differences of a sorted vector, without listing them."""
    least = 0.0
    greatest = ordered[-1] - ordered[0]
    while least < greatest:
        middle = (least + greatest) / 2
        if middle >= greatest:
            middle = least
        # Count the gaps up to `middle`, and find the actual gaps just below and above it.
        within = 0
        left = 0
        below = 0.0
        above = greatest
        for right in range(len(ordered)):
            while ordered[right] - ordered[left] > middle:
                left += 1
            within += right - left
            below = max(below, ordered[right] - ordered[left])
            if left:
                above = min(above, ordered[right] - ordered[left - 1])
        if within > rank:
            greatest = below
        else:
            least = above
    return least
