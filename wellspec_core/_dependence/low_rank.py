"""Low-rank factors of Gaussian kernels, which make HSIC linear in the number of cells."""

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from wellspec_core._checks import Array

_TRACE_ERROR = 2e-6  # relative to the centred kernel's trace; the statistic errs by about as much
_LEAST_TRACE = 1e-6  # keeps the tolerance above rounding when the kernel is nearly constant
_LEAST_EXPONENT = -100.0  # keeps products of entries out of the slow subnormal range
_PIVOTS_FOR_ONE_COLUMN = 16  # drawn per block; one column's kernel has a low rank
_PIVOTS_FOR_MORE_COLUMNS = 64
_PIVOT_TOLERANCE = 1e-4  # a pivot this much weaker than its block's best would make the solve ill-conditioned
_ROWS_ROTATED_AT_ONCE = 4096  # bounds the float64 copy
_NEGLIGIBLE_NORM = 1e-6  # the share of the squared Frobenius norm that the trailing directions may hold


def gaussian_gram(left: Array, right: Array) -> Array:
    """exp(-d^2 / 2) between rows that are already divided by the bandwidth."""
    gram = cdist(left, right, "sqeuclidean")
    np.multiply(gram, -0.5, out=gram)
    np.maximum(gram, _LEAST_EXPONENT, out=gram)
    return np.exp(gram, out=gram)


def kernel_factor(points: Array, most_rank: int) -> Array | None:
    """F, rank by rows, with F'F close to the Gram matrix; None if that takes a rank above `most_rank`.

    Randomly pivoted Cholesky, in blocks so that the work is in matrix products. The pivots only decide how the
    tolerance is met, so they come from a fixed stream.
    """
    n = len(points)
    generator = np.random.default_rng(0)
    factor = np.empty((most_rank, n))
    left_over = np.ones(n)  # the diagonal of the Gram matrix minus F'F
    rank = 0
    gram_mean = 0.0  # of F'F; 1 minus it is the centred kernel's trace over n
    block_size = _PIVOTS_FOR_ONE_COLUMN if points.shape[1] == 1 else _PIVOTS_FOR_MORE_COLUMNS
    while left_over.mean() > _TRACE_ERROR * max(1 - gram_mean, _LEAST_TRACE):
        pivots = np.unique(generator.choice(n, block_size, p=left_over / left_over.sum()))
        at_pivots = factor[:rank, pivots]
        pivot_gram = gaussian_gram(points[pivots], points[pivots]) - at_pivots.T @ at_pivots
        tolerance = _PIVOT_TOLERANCE * pivot_gram.diagonal().max()
        upper, order, added_rank, _ = lapack.dpstrf(pivot_gram, tol=tolerance)
        if added_rank == 0 or rank + added_rank > most_rank:
            return None
        accepted = order[:added_rank] - 1  # LAPACK counts from 1.
        unexplained = gaussian_gram(points[pivots[accepted]], points)
        unexplained -= at_pivots[:, accepted].T @ factor[:rank]
        inverse_root = solve_triangular(upper[:added_rank, :added_rank], np.eye(added_rank))
        new_rows = np.matmul(inverse_root.T, unexplained, out=factor[rank : rank + added_rank])
        left_over = np.maximum(left_over - np.einsum("ij,ij->j", new_rows, new_rows), 0)
        gram_mean += float((new_rows.mean(axis=1) ** 2).sum())
        rank += added_rank
    return factor[:rank]


def principal_factor(factor: Array) -> tuple[Array, int]:
    """The factor as float32 rows by centred principal directions, and how many of those carry its Frobenius norm."""
    factor -= factor.mean(axis=1, keepdims=True)
    strengths, directions = np.linalg.eigh(factor @ factor.T)
    strengths = strengths[::-1]
    directions = np.ascontiguousarray(directions[:, ::-1])
    rotated = np.empty(factor.shape[::-1], np.float32)
    for first in range(0, len(rotated), _ROWS_ROTATED_AT_ONCE):
        rows = slice(first, first + _ROWS_ROTATED_AT_ONCE)
        rotated[rows] = factor[:, rows].T @ directions
    norm_from_weakest = np.cumsum(strengths[::-1] ** 2)
    is_leading = norm_from_weakest > _NEGLIGIBLE_NORM * (strengths**2).sum()
    return rotated, int(is_leading.sum())
