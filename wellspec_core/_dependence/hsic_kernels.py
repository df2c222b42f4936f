"""The sums that HSIC needs, in one tiled pass that never stores a Gram matrix."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel, inlined, vector_kernel

_TILE = 512
_F = np.float32


@intrinsic
def _bits_as_float(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float32))

    return types.float32(types.int32), generate


@inlined
def _half_to_the(power: Any) -> Any:
    """2^-power to float32 precision. Unlike libm's exp it vectorises, and its square is never subnormal."""
    power = min(power, _F(60))
    whole = np.rint(power)
    t = whole - power
    # Taylor series of 2^t on [-1/2, 1/2]: the coefficients are ln(2)^k / k!.
    series = _F(9.618129e-3) + t * (_F(1.3333558e-3) + t * _F(1.5403530e-4))
    series = _F(1) + t * (_F(0.69314718) + t * (_F(0.24022651) + t * (_F(5.5504109e-2) + t * series)))
    exponent_bits = np.int32(np.int32(np.int32(127) - np.int32(whole)) << np.int32(23))
    return series * _bits_as_float(exponent_bits)  # type: ignore[call-arg]


@inlined
def _squared_distances(columns: Array, row: int, first: Any, size: Any, out: Array) -> None:
    value = columns[0, row]
    for at in range(size):
        gap = _F(columns[0, first + at] - value)
        out[at] = gap * gap
    for column in range(1, len(columns)):
        value = columns[column, row]
        for at in range(size):
            gap = _F(columns[column, first + at] - value)
            out[at] += gap * gap


@vector_kernel
def gram_sums(x: Array, y: Array) -> tuple[float, float, float, Array, Array]:
    """Sums of KL, K^2 and L^2 and the row sums of K and L, for kernels 2^-|a - b|^2 on columns-by-rows input.

    float32 sums run over at most one tile before they join a float64 total.
    """
    n = x.shape[1]
    rows_k, rows_l = np.ones(n), np.ones(n)
    kl = kk = ll = np.float64(0)
    apart_x, apart_y = np.empty(_TILE, _F), np.empty(_TILE, _F)
    down_k, down_l = np.zeros(_TILE, _F), np.zeros(_TILE, _F)
    for tile in range(0, n, _TILE):
        end = min(tile + _TILE, n)
        for row in range(tile, n):
            first, size = np.uint64(tile), np.uint64(min(end, row) - tile)
            _squared_distances(x, row, first, size, apart_x)
            _squared_distances(y, row, first, size, apart_y)
            sum_k = sum_l = sum_kl = sum_kk = sum_ll = _F(0)
            for at in range(size):
                k = _half_to_the(apart_x[at])
                apart_x[at] = k
                down_k[at] += k
                sum_k += k
                sum_kk += k * k
            for at in range(size):
                m = _half_to_the(apart_y[at])
                down_l[at] += m
                sum_l += m
                sum_ll += m * m
                sum_kl += m * apart_x[at]
            rows_k[row] += sum_k
            rows_l[row] += sum_l
            kl, kk, ll = kl + sum_kl, kk + sum_kk, ll + sum_ll
            if row % 32 == 31 or row == n - 1:
                for at in range(end - tile):
                    rows_k[tile + at] += down_k[at]
                    rows_l[tile + at] += down_l[at]
                    down_k[at] = down_l[at] = 0
    return 2 * kl + n, 2 * kk + n, 2 * ll + n, rows_k, rows_l


@exact_kernel
def ranked_gap(ordered: Array, rank: int) -> float:
    """Element `rank` of the sorted pairwise differences of a sorted vector, without listing them."""
    least, greatest = 0.0, ordered[-1] - ordered[0]
    while least < greatest:
        middle = (least + greatest) / 2
        if middle >= greatest:
            middle = least
        within, left, below, above = 0, 0, 0.0, greatest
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
