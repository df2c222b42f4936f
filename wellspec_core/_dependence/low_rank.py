"""Low-rank factors of Gaussian kernels, which make HSIC linear in the number of cells."""

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from wellspec_core._checks import Array

_TRACE_ERROR = 2e-6  # relative to the centred kernel's trace; the statistic errs by about as much


def gaussian_gram(left: Array, right: Array) -> Array:
    """exp(-d^2 / 2) between rows that are already divided by the bandwidth."""
    gram = cdist(left, right, "sqeuclidean")
    # The floor keeps products of entries out of the slow subnormal range.
    np.maximum(np.multiply(gram, -0.5, out=gram), -100.0, out=gram)
    return np.exp(gram, out=gram)


def kernel_factor(points: Array, most: int) -> Array | None:
    """F, rank by rows, with F'F close to the Gram matrix; None if that takes a rank above `most`.

    Randomly pivoted Cholesky, in blocks so that the work is in matrix products. The pivots only decide how the
    tolerance is met, so they come from a fixed stream.
    """
    n = len(points)
    generator = np.random.default_rng(0)
    factor, left_over = np.empty((most, n)), np.ones(n)
    rank, explained, block = 0, 0.0, 16 if points.shape[1] == 1 else 64
    while left_over.mean() > _TRACE_ERROR * max(1 - explained, 1e-6):
        pivots = np.unique(generator.choice(n, block, p=left_over / left_over.sum()))
        known = factor[:rank, pivots]
        small = gaussian_gram(points[pivots], points[pivots]) - known.T @ known
        upper, order, found, _ = lapack.dpstrf(small, tol=1e-4 * small.diagonal().max())
        if found == 0 or rank + found > most:
            return None
        order = order[:found] - 1
        rows = gaussian_gram(points[pivots[order]], points)
        rows -= known[:, order].T @ factor[:rank]
        rows = np.matmul(solve_triangular(upper[:found, :found], np.eye(found)).T, rows, out=factor[rank:][:found])
        left_over = np.maximum(left_over - np.einsum("ij,ij->j", rows, rows), 0)
        explained += float((rows.mean(axis=1) ** 2).sum())
        rank += found
    return factor[:rank]


def principal_factor(factor: Array) -> tuple[Array, int]:
    """The factor as float32 rows by centred principal directions, and how many of those carry its Frobenius norm."""
    factor -= factor.mean(axis=1, keepdims=True)
    strengths, directions = np.linalg.eigh(factor @ factor.T)
    strengths, directions = strengths[::-1], np.ascontiguousarray(directions[:, ::-1])
    rotated = np.empty(factor.shape[::-1], np.float32)
    for first in range(0, len(rotated), 4096):
        rotated[first : first + 4096] = factor[:, first : first + 4096].T @ directions
    return rotated, int((np.cumsum(strengths[::-1] ** 2) > 1e-6 * (strengths**2).sum()).sum())
