"""The paper's regression: XGBoost, with the two halves of a split boosted in step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._random import random_stream
from wellspec_core._regression.regressor import Predictor, Regressor, random_halves

_MOST_ROUNDS = 500
_PATIENCE = 3


class _Standardiser:
    """XGBoost computes in float32 and has absolute thresholds, so it gets values of order one."""

    def __init__(self, values: Array) -> None:
        self._centre, spread = values.mean(axis=0), values.std(axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)

    def __call__(self, values: Array) -> Array:
        return ((values - self._centre) / self._spread).astype(np.float32)

    def undo(self, values: Array) -> Array:
        return values.astype(np.float64) * self._spread + self._centre


@dataclass(frozen=True)
class BoostedTrees(Regressor):
    """Squared-error boosting at learning rate 0.3. `depth` defaults to the number of predictors."""

    depth: int | None = None

    def _start(self, x: Array, y: Array, *held_out: Any) -> tuple[Any, Any]:
        import xgboost

        train = xgboost.QuantileDMatrix(x, y, nthread=1)
        settings = {"max_depth": self.depth or x.shape[1], "eta": 0.3, "base_score": float(y.mean()), "nthread": 1}
        # Naming the matrices makes the booster keep their predictions, so a round evaluates only its own tree.
        return xgboost.Booster(settings | {"tree_method": "hist"}, [train, *held_out]), train

    def _boost_in_step(self, x: Array, y: Array, halves: Sequence[Array]) -> tuple[Array, int]:
        """Held-out predictions at the round with the least mean held-out RMSE, and that number of rounds."""
        import xgboost

        folds = []
        for train, test in (halves, halves[::-1]):
            held_out = xgboost.DMatrix(x[test], nthread=1)
            folds.append((*self._start(x[train], y[train], held_out), held_out, y[test]))
        least, best_rounds, best = np.inf, 0, []
        for done in range(_MOST_ROUNDS):
            error, predictions = 0.0, []
            for booster, train, held_out, truth in folds:
                booster.update(train, done)
                predictions.append(booster.predict(held_out, validate_features=False))
                error += np.sqrt(np.mean(np.square(truth - predictions[-1]), dtype=np.float64))
            if error < least:
                least, best_rounds, best = error, done + 1, predictions
            elif done + 1 - best_rounds >= _PATIENCE:
                break
        merged = np.empty(len(y))
        merged[halves[1]], merged[halves[0]] = best
        return merged, best_rounds

    def cross_predict(self, x: Array, y: Array, halves: Sequence[Array]) -> Array:
        scale_y = _Standardiser(y)
        return scale_y.undo(self._boost_in_step(_Standardiser(x)(x), scale_y(y), halves)[0])

    def fit(self, x: Array, y: Array, seed: int = 0) -> Predictor:
        """Refit on all rows for the number of rounds that two-fold cross-validation picks."""
        scale_x, scale_y = _Standardiser(x), _Standardiser(y)
        x, y = scale_x(x), scale_y(y)
        _, rounds = self._boost_in_step(x, y, random_halves(len(y), random_stream(seed, "rounds")))
        booster, train = self._start(x, y)
        for done in range(rounds):
            booster.update(train, done)
        return lambda rows: scale_y.undo(booster.inplace_predict(scale_x(rows)))
