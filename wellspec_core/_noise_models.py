"""How noise enters the target: added to its mean (paper, section 2), or scaled first (section 6)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wellspec_core._checks import Array


class Residuals(NamedTuple):
    """`undefined` marks rows whose implied variance was not positive."""

    values: Array
    undefined: Array


@dataclass(frozen=True)
class NoiseModel:
    """`g` is the model's default transform of the residuals before FOCI."""

    scaled: bool
    g: Callable[[Array], Array]

    def moments(self, y: Array, estimate: Callable[[Array], Array]) -> list[Array]:
        """The estimates of E[Y | X] and, if the noise is scaled, E[Y^2 | X]."""
        mean, centre = estimate(y), y.mean()
        if not self.scaled:
            return [mean]
        # Squares are fitted about the centre. Far from zero, the two fits' errors would swamp the implied variance.
        return [mean, estimate((y - centre) ** 2) + centre * (2 * mean - centre)]

    def residuals(self, y: Array, mean: Array, second_moment: Array | None = None) -> Residuals:
        """The estimated noise."""
        raw = y - mean
        if second_moment is None:
            return Residuals(raw, np.zeros(len(y), bool))
        variance = second_moment - mean**2
        undefined = variance <= 0
        values = raw / np.sqrt(np.where(undefined, 1, variance))
        largest = np.abs(values[~undefined]).max() if not undefined.all() else 1.0
        return Residuals(np.where(undefined, 10 * largest * np.sign(raw), values), undefined)


NOISE_MODELS = {"additive": NoiseModel(False, np.abs), "location-scale": NoiseModel(True, np.positive)}
