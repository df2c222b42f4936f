"""How noise enters the target: added to its mean (paper, section 2), or scaled first (section 6)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wellspec_core._checks import Array

_UNDEFINED_FACTOR = 10  # a residual with no variance to divide by must rank beyond all the others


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
        mean = estimate(y)
        centre = y.mean()
        if not self.scaled:
            return [mean]
        # Squares are fitted about the centre. Far from zero, the two fits' errors would swamp the implied variance.
        squares_about_centre = estimate((y - centre) ** 2)
        second_moment = squares_about_centre + centre * (2 * mean - centre)
        return [mean, second_moment]

    def residuals(self, y: Array, mean: Array, second_moment: Array | None = None) -> Residuals:
        """The estimated noise."""
        raw = y - mean
        if second_moment is None:
            return Residuals(raw, np.zeros(len(y), bool))
        variance = second_moment - mean**2
        undefined = variance <= 0
        values = raw / np.sqrt(np.where(undefined, 1, variance))
        largest = 1.0 if undefined.all() else np.abs(values[~undefined]).max()
        extreme = _UNDEFINED_FACTOR * largest * np.sign(raw)
        return Residuals(np.where(undefined, extreme, values), undefined)


NOISE_MODELS = {
    "additive": NoiseModel(scaled=False, g=np.abs),
    "location-scale": NoiseModel(scaled=True, g=np.positive),
}
