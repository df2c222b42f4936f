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
def _take_out(rest: Array, among: Array, gram: Array, factor: Array, step: int, chosen: int) -> None:
    """Go on with a Cholesky factorisation by one candidate's terms, for all the rows at once.

    `rest` is what is left of each row's product with the response, and `among` of those with its own candidate's terms.
    """
    size = len(gram)
    for term in range(TERMS):
        place, pivot = step * TERMS + term, chosen * TERMS + term
        column = factor[place]
        for row in range(size):
            column[row] = gram[pivot, row]
        for earlier in range(place):
            weight, of_earlier = factor[earlier, pivot], factor[earlier]
            for row in range(size):
                column[row] -= weight * of_earlier[row]
        root = np.sqrt(column[pivot]) if column[pivot] > 0 else np.inf
        for row in range(size):
            column[row] /= root
        for row in range(size):
            rest[row] -= column[row] * column[size - 1]
        for row in range(size - 1):
            for other in range(TERMS):
                among[row, other] -= column[row] * column[row - row % TERMS + other]


@exact_kernel
def choose(gram: Array, least_gain: float) -> Array:
    """Add the best candidate while it explains `least_gain` of what is left; then remove what became redundant."""
    candidates = len(gram) // TERMS
    chosen = np.empty(min(candidates, MOST_PREDICTORS + _EXTRA_FORWARD_STEPS), np.int64)
    is_chosen = np.zeros(candidates, np.bool_)
    factor = np.empty((len(chosen) * TERMS, len(gram)))
    rest, among = gram[-1].copy(), np.empty((len(gram) - 1, TERMS))
    for row in range(len(among)):
        for other in range(TERMS):
            among[row, other] = gram[row, row - row % TERMS + other]
    # The Gram matrix of one candidate and the response, given those that are chosen.
    given, first = np.empty((TERMS + 1, TERMS + 1)), np.zeros(1, np.int64)
    count = 0
    left = gram[-1, -1]
    while count < len(chosen) and left > _PERFECT_FIT * gram[-1, -1]:
        best, least_left = -1, (1 - least_gain) * left
        for candidate in range(candidates):
            if is_chosen[candidate]:
                continue
            for term in range(TERMS):
                given[TERMS, term] = rest[candidate * TERMS + term]
                for other in range(TERMS):
                    given[term, other] = among[candidate * TERMS + term, other]
            given[TERMS, TERMS] = rest[-1]
            with_candidate = left_after(given, first)
            if with_candidate < least_left:
                best, least_left = candidate, with_candidate
        if best < 0:
            break
        chosen[count], is_chosen[best], left = best, True, least_left
        _take_out(rest, among, gram, factor, count, best)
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
