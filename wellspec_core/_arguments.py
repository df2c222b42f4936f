"""Turn the names that callers pass into the parts that they stand for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._noise_models import NOISE_MODELS, NoiseModel
from wellspec_core._regression.boosting import BoostedTrees
from wellspec_core._regression.regressor import EstimatorRegressor, Regressor
from wellspec_core._regression.splines import AdditiveSplines

#: Each half of a split needs a few rows to fit to.
LEAST_ROWS = 20
_T = TypeVar("_T")
_REGRESSORS: dict[str, Regressor] = {"xgboost": BoostedTrees(), "splines": AdditiveSplines()}
_TRANSFORMS: dict[str, Callable[[Array], Array]] = {"abs": np.abs, "identity": np.positive}


def named(options: Mapping[str, _T], name: str, what: str) -> _T:
    """Look a part up by name."""
    if name not in options:
        raise ValueError(f"Unknown {what} {name!r}; choose from {', '.join(options)}.")
    return options[name]


def as_regressor(regressor: Any, default: _T) -> Regressor | _T:
    """A regressor from a name, an instance or a scikit-learn style estimator.

    Returns
    -------
    A `Regressor`, or `default` if `regressor` is None.

    Examples
    --------
    >>> isinstance(wellspec_core.as_regressor("splines", None), wellspec_core.AdditiveSplines)
    True
    """
    if regressor is None:
        return default
    if isinstance(regressor, str):
        return named(_REGRESSORS, regressor, "regressor")
    if isinstance(regressor, Regressor):
        return regressor
    return EstimatorRegressor(regressor)


def as_noise_model(model: str, *, g: str | Callable[[Array], Array] | None = None) -> NoiseModel:
    """A noise model by name, with `g` in place of its own transform of the residuals.

    Returns
    -------
    The `model` of `FitOptions`, for "additive" or "location-scale".

    Examples
    --------
    >>> wellspec_core.as_noise_model("location-scale").scaled
    True
    """
    chosen = named(NOISE_MODELS, model, "model")
    if g is None:
        return chosen
    transform = g if callable(g) else named(_TRANSFORMS, g, "g")
    return replace(chosen, g=transform)
