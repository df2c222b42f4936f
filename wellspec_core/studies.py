"""The data of the simulation studies: the paper's (sections 4 and 6.2), and two chains."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.stats import rankdata

from wellspec_core._checks import Array
from wellspec_core._random import random_stream

_WELL_SPECIFIED = ["123", "", "15", "", "135", "5", "", "35", "5", "5"]
#: For each set of three observed predictors, counted from 0, which of them are well-specified.
ADDITIVE_TRUTH = {
    observed: np.array([str(j + 1) in truth for j in observed])
    for observed, truth in zip(combinations(range(5), 3), _WELL_SPECIFIED, strict=True)
}
LOCATION_SCALE_TRUTH = np.array([False, True])


def additive_study(n: int, setup: int, seed: int = 0) -> tuple[Array, Array]:
    """X1 to X5 and Y from X1 -> X2 -> X3 -> Y -> X4 and X1 -> Y. A set-up has the same functions at every `n`."""
    design, generator = random_stream(seed, "additive", setup), random_stream(seed, "additive", setup, n)
    unit_noise: list[Callable[[int], Array]] = [
        generator.standard_normal,
        lambda size: generator.uniform(-np.sqrt(3), np.sqrt(3), size),
        lambda size: generator.laplace(0, np.sqrt(0.5), size),
    ]
    noise = [unit_noise[kind](n) for kind in design.permutation([0, 0, 1, 1, 2, 2])]

    def effect(cause: Array, sign: int = 1) -> Array:
        a, b, c = design.uniform([0.3, 0.5, 1.2], [0.7, 0.8, 1.5])
        values = sign * a * np.sign(cause) * np.abs(cause) ** b + (1 - a) * np.abs(cause) ** c
        return (values - values.mean()) / values.std()

    x1, x5 = noise[0], noise[4]
    x2 = effect(x1) + noise[1] / 2
    x3 = effect(x2) + noise[2] / 2
    y = effect(x3) + effect(x1, -1) + noise[5] / 2
    return np.column_stack([x1, x2, x3, effect(y) + noise[3] / 2, x5]), y


def location_scale_study(n: int, run: int, seed: int = 0) -> tuple[Array, Array, Array]:
    """X1 and X2, Y, and the true standardised residual."""
    generator = random_stream(seed, "location-scale", run, n)
    hidden, u, v = generator.standard_normal((3, n)) * np.sqrt([[1.0], [0.5], [0.5]])
    x1 = np.sin(2 * hidden) + u
    x2 = np.sqrt(2 / 3) * (x1 + v)
    # The moments of H given X1, by the trapezoid rule on a grid of H, interpolated between values of X1.
    h, at = np.linspace(-8, 8, 1601), np.linspace(x1.min(), x1.max(), 2001)
    weights = np.exp(-(h**2) / 2 - (at[:, None] - np.sin(2 * h)) ** 2)
    first, second = (np.interp(x1, at, weights @ h**power / weights.sum(axis=1)) for power in (1, 2))
    residual = (hidden - first) / np.sqrt(second - first**2)
    return np.column_stack([x1, x2]), hidden * (x2**2 + 2) / (x2**2 + 1), residual


def average_misposition(true: Array, estimated: Array) -> float:
    """The mean distance between the ranks of true and estimated residuals, as a share of their number."""
    return float(np.abs(rankdata(true, "min") - rankdata(estimated, "min")).mean() / len(true))


def chain(n: int, *, nonlinear: bool = True, length: int = 6, seed: int = 0) -> Array:
    """The two controls: a chain whose direction can be told from the data, and a linear Gaussian one that cannot."""
    generator = random_stream(seed, "chain")
    columns = [generator.standard_normal(n)]
    while len(columns) < length:
        effect = np.tanh(2 * columns[-1]) + 0.3 * columns[-1] if nonlinear else columns[-1]
        columns.append((effect - effect.mean()) / effect.std() + generator.normal(0, 0.5, n))
    return np.column_stack(columns)
