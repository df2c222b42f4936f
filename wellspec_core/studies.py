"""The data of the simulation studies: the paper's (sections 4 and 6.2), and two chains."""

from collections.abc import Callable

import numpy as np
from scipy.stats import rankdata

from wellspec_core._checks import Array
from wellspec_core._random import random_stream

#: For each set of three observed predictors, counted from 0, which of them are well-specified.
ADDITIVE_TRUTH: dict[tuple[int, ...], Array] = {
    (0, 1, 2): np.array([True, True, True]),
    (0, 1, 3): np.array([False, False, False]),
    (0, 1, 4): np.array([True, False, True]),
    (0, 2, 3): np.array([False, False, False]),
    (0, 2, 4): np.array([True, True, True]),
    (0, 3, 4): np.array([False, False, True]),
    (1, 2, 3): np.array([False, False, False]),
    (1, 2, 4): np.array([False, True, True]),
    (1, 3, 4): np.array([False, False, True]),
    (2, 3, 4): np.array([False, False, True]),
}
LOCATION_SCALE_TRUTH = np.array([False, True])

# An additive effect is a * sign(x) |x|^b + (1 - a) |x|^c, with a, b and c uniform between these.
_LEAST_SHAPE = (0.3, 0.5, 1.2)
_GREATEST_SHAPE = (0.7, 0.8, 1.5)
_NOISE_KINDS = (0, 0, 1, 1, 2, 2)  # of the six noise terms, two each are normal, uniform and Laplace

# The grids for the moments of the hidden variable H given X1.
_HIDDEN_REACH = 8  # standard deviations; the density beyond is lost in rounding
_HIDDEN_POINTS = 1601
_X1_POINTS = 2001

_CHAIN_SLOPE = 0.3  # keeps a link rising where its tanh is flat
_CHAIN_NOISE = 0.5  # standard deviation, as in the additive study


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def additive_study(n: int, setup: int, seed: int = 0) -> tuple[Array, Array]:
    """X1 to X5 and Y from X1 -> X2 -> X3 -> Y -> X4 and X1 -> Y. A set-up has the same functions at every `n`.

    Returns
    -------
    The five predictors as columns, and the target.

    Examples
    --------
    >>> from wellspec_core import studies
    >>> x, y = studies.additive_study(100, setup=0)
    >>> x.shape, y.shape
    ((100, 5), (100,))
    """
    design = random_stream(seed, "additive", setup)
    generator = random_stream(seed, "additive", setup, n)
    unit_noise: list[Callable[[int], Array]] = [
        generator.standard_normal,
        lambda size: generator.uniform(-np.sqrt(3), np.sqrt(3), size),
        lambda size: generator.laplace(0, np.sqrt(0.5), size),
    ]
    noise = [unit_noise[kind](n) for kind in design.permutation(_NOISE_KINDS)]

    def effect(cause: Array, sign: int = 1) -> Array:
        a, b, c = design.uniform(_LEAST_SHAPE, _GREATEST_SHAPE)
        odd_part = sign * a * np.sign(cause) * np.abs(cause) ** b
        even_part = (1 - a) * np.abs(cause) ** c
        return _standardised(odd_part + even_part)

    x1 = noise[0]
    x5 = noise[4]
    x2 = effect(x1) + noise[1] / 2
    x3 = effect(x2) + noise[2] / 2
    y = effect(x3) + effect(x1, -1) + noise[5] / 2
    x4 = effect(y) + noise[3] / 2
    return np.column_stack([x1, x2, x3, x4, x5]), y


def location_scale_study(n: int, run: int, seed: int = 0) -> tuple[Array, Array, Array]:
    """X1 and X2, Y, and the true standardised residual.

    Returns
    -------
    The two predictors as columns, the target, and the residual.

    Examples
    --------
    >>> from wellspec_core import studies
    >>> x, y, residual = studies.location_scale_study(100, run=0)
    >>> x.shape, y.shape, residual.shape
    ((100, 2), (100,), (100,))
    """
    generator = random_stream(seed, "location-scale", run, n)
    variances = np.array([[1.0], [0.5], [0.5]])
    hidden, noise1, noise2 = generator.standard_normal((3, n)) * np.sqrt(variances)
    x1 = np.sin(2 * hidden) + noise1
    x2 = np.sqrt(2 / 3) * (x1 + noise2)
    y = hidden * (x2**2 + 2) / (x2**2 + 1)

    # The moments of H given X1, by the trapezoid rule on a grid of H, interpolated between values of X1.
    hidden_grid = np.linspace(-_HIDDEN_REACH, _HIDDEN_REACH, _HIDDEN_POINTS)
    x1_grid = np.linspace(x1.min(), x1.max(), _X1_POINTS)
    density = np.exp(-(hidden_grid**2) / 2 - (x1_grid[:, None] - np.sin(2 * hidden_grid)) ** 2)
    total = density.sum(axis=1)
    mean = np.interp(x1, x1_grid, density @ hidden_grid / total)
    second_moment = np.interp(x1, x1_grid, density @ hidden_grid**2 / total)
    residual = (hidden - mean) / np.sqrt(second_moment - mean**2)
    return np.column_stack([x1, x2]), y, residual


def average_misposition(true: Array, estimated: Array) -> float:
    """The mean distance between the ranks of true and estimated residuals, as a share of their number.

    Returns
    -------
    0 if the orders agree, and about a third if they are unrelated.

    Examples
    --------
    >>> from wellspec_core import studies
    >>> studies.average_misposition(np.array([1, 2, 3, 4]), np.array([2, 1, 3, 4]))
    0.125
    """
    distances = np.abs(rankdata(true, "min") - rankdata(estimated, "min"))
    return float(distances.mean() / len(true))


def chain(n: int, *, nonlinear: bool = True, length: int = 6, seed: int = 0) -> Array:
    """The two controls: a chain whose direction can be told from the data, and a linear Gaussian one that cannot.

    Returns
    -------
    A column for each variable, which is the cause of the next.

    Examples
    --------
    >>> from wellspec_core import studies
    >>> studies.chain(100, length=3).shape
    (100, 3)
    """
    generator = random_stream(seed, "chain")
    columns = [generator.standard_normal(n)]
    while len(columns) < length:
        cause = columns[-1]
        effect = np.tanh(2 * cause) + _CHAIN_SLOPE * cause if nonlinear else cause
        columns.append(_standardised(effect) + generator.normal(0, _CHAIN_NOISE, n))
    return np.column_stack(columns)
