"""Turn array-likes into float64 arrays, or say what is wrong with them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


def as_matrix(values: ArrayLike, name: str) -> Array:
    """A finite float64 matrix with a row per observation; a vector becomes one column."""
    if sparse.issparse(values):
        values = values.toarray()  # type: ignore[union-attr]
    try:
        if np.iscomplexobj(values):
            raise TypeError
        matrix = np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of real numbers.") from None
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(f"{name} must be a vector or a matrix with at least one column, not of shape {matrix.shape}.")
    if np.isnan(matrix).any() or np.ma.is_masked(values):
        raise ValueError(f"{name} contains NaN; remove or impute those rows.")
    if np.isinf(matrix).any():
        raise ValueError(f"{name} contains infinity; every value must be finite.")
    return matrix


def as_vector(values: ArrayLike, name: str) -> Array:
    """A finite float64 vector."""
    matrix = as_matrix(values, name)
    if matrix.shape[1] != 1:
        raise ValueError(f"{name} must be a vector, but it has {matrix.shape[1]} columns.")
    return matrix[:, 0]


def check_rows(least: int, **arrays: Array) -> None:
    """Require equal lengths of at least `least`."""
    lengths = {len(array) for array in arrays.values()}
    if len(lengths) > 1:
        described = ", ".join(f"{name} has {len(array)} rows" for name, array in arrays.items())
        raise ValueError(f"The inputs have unequal lengths: {described}.")
    rows = lengths.pop()
    if rows < least:
        raise ValueError(f"Too few rows: got {rows}, but at least {least} are needed.")


def check_varies(values: Array, name: str) -> None:
    """Refuse an input whose rows are all the same."""
    if (values == values[0]).all():
        raise ValueError(f"{name} is constant, so its dependence on anything is undefined.")


def regression_inputs(x: ArrayLike, y: ArrayLike, least: int) -> tuple[Array, Array]:
    """Checked predictors and response."""
    predictors = as_matrix(x, "x")
    response = as_vector(y, "y")
    check_rows(least, x=predictors, y=response)
    check_varies(response, "y")
    return predictors, response
