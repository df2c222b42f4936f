"""What a regressor must do, and the adapter for scikit-learn style estimators."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from wellspec_core._checks import Array, as_vector

Predictor: TypeAlias = Callable[[Array], Array]

_SEED_RANGE = 2**32  # scikit-learn refuses larger seeds


def random_halves(n: int, generator: np.random.Generator) -> list[Array]:
    """Two sorted, disjoint index arrays of sizes floor(n / 2) and ceil(n / 2)."""
    shuffled = generator.permutation(n)
    return [np.sort(shuffled[: n // 2]), np.sort(shuffled[n // 2 :])]


class Regressor(ABC):
    """Estimates E[y | x]."""

    @abstractmethod
    def fit(self, x: Array, y: Array, seed: int = 0) -> Predictor:
        """The function fitted to all rows."""

    def cross_predict(self, x: Array, y: Array, halves: Sequence[Array]) -> Array:
        """Each row's prediction from a fit to the half that it is not in."""
        predictions = np.empty(len(y))
        for train, test in (halves, halves[::-1]):
            predict = self.fit(x[train], y[train])
            predictions[test] = predict(x[test])
        return predictions


def _seeded_copy(original: Any, seed: int) -> Any:
    """A copy of an estimator, in which every `random_state` that was left open is `seed`."""
    clone = getattr(original, "__sklearn_clone__", None)
    estimator = clone() if clone else copy.deepcopy(original)
    if getattr(estimator, "random_state", 0) is None:
        estimator.random_state = seed
    if hasattr(estimator, "get_params") and hasattr(estimator, "set_params"):  # The steps of a pipeline.
        step_seeds = {}
        for name, value in estimator.get_params().items():
            if name.endswith("__random_state") and value is None:
                step_seeds[name] = seed
        estimator.set_params(**step_seeds)
    return estimator


class EstimatorRegressor(Regressor):
    """Any object with `fit(x, y)` and `predict(x)`. Each fit uses a fresh copy, so the original stays as it is."""

    def __init__(self, estimator: Any) -> None:
        has_methods = hasattr(estimator, "fit") and hasattr(estimator, "predict")
        if isinstance(estimator, type) or not has_methods:
            raise ValueError("regressor must be 'xgboost', 'splines' or an object with fit and predict methods.")
        self._estimator = estimator

    def fit(self, x: Array, y: Array, seed: int = 0) -> Predictor:
        estimator = _seeded_copy(self._estimator, seed % _SEED_RANGE)
        # Copies, since some estimators work in place.
        estimator.fit(x.copy(), y.copy())

        def predict(rows: Array) -> Array:
            predictions = as_vector(estimator.predict(rows.copy()), "The regressor's prediction")
            if len(predictions) != len(rows):
                raise ValueError(f"The regressor must predict one value for each of {len(rows)} rows.")
            return predictions

        return predict
