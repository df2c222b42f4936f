"""Stepwise selection on a Gram matrix whose rows are each candidate's terms and, last, the response."""

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._jit import exact_kernel

TERMS = 5  # per candidate: a line, and four powers for its bends
MOST_PREDICTORS = 5  # bounds the number of subsets that the tests must search
_EXTRA_FORWARD_STEPS = 2  # beyond the most predictors, so that removal can undo early choices
_PERFECT_FIT = 1e-9  # a share of variance left that is only rounding


@exact_kernel
def left_after(gram: Array, chosen: Array) -> float:
    """The response's sum of squares left by the chosen candidates: the last pivot of a Cholesky factorisation."""
    size = len(chosen) * TERMS + 1
    rows = np.full(size, len(gram) - 1)
    for place in range(size - 1):
        rows[place] = chosen[place // TERMS] * TERMS + place % TERMS
    factor = np.empty((size, size))
    rest = 0.0
    for row in range(size):
        for column in range(row + 1):
            rest = gram[rows[row], rows[column]]
            for earlier in range(column):
                rest -= factor[row, earlier] * factor[column, earlier]
            if column < row:
                factor[row, column] = rest / factor[column, column]
            else:
                factor[row, row] = np.sqrt(rest) if rest > 0 else np.inf
    return max(rest, 0.0)


@exact_kernel
def choose(gram: Array, least_gain: float) -> Array:
    """Add the best candidate while it explains `least_gain` of what is left; then remove what became redundant."""
    candidates = len(gram) // TERMS
    chosen = np.empty(min(candidates, MOST_PREDICTORS + _EXTRA_FORWARD_STEPS), np.int64)
    is_chosen = np.zeros(candidates, np.bool_)
    count = 0
    left = gram[-1, -1]
    while count < len(chosen) and left > _PERFECT_FIT * gram[-1, -1]:
        best, least_left = -1, (1 - least_gain) * left
        for candidate in range(candidates):
            if not is_chosen[candidate]:
                chosen[count] = candidate
                with_candidate = left_after(gram, chosen[: count + 1])
                if with_candidate < least_left:
                    best, least_left = candidate, with_candidate
        if best < 0:
            break
        chosen[count], is_chosen[best], left = best, True, least_left
        count += 1

    others = np.empty_like(chosen)
    while count:
        weakest, least_left = 0, np.inf
        for place in range(count):
            for other in range(count - 1):
                others[other] = chosen[other + (other >= place)]
            without = left_after(gram, others[: count - 1])
            if without < least_left:
                weakest, least_left = place, without
        if count <= MOST_PREDICTORS and left <= (1 - least_gain) * least_left:
            break
        count -= 1
        for place in range(weakest, count):
            chosen[place] = chosen[place + 1]
        left = least_left
    return chosen[:count]
