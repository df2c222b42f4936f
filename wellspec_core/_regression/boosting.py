"""The paper's regression: XGBoost, with the two halves of a split boosted in step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._random import random_stream
from wellspec_core._regression.regressor import Predictor, Regressor, random_halves

if TYPE_CHECKING:  # XGBoost is slow to import, and the default method does without it.
    import xgboost

_MOST_ROUNDS = 500  # a backstop: early stopping normally comes long before
_PATIENCE = 3  # rounds without a better held-out error before boosting stops
_LEARNING_RATE = 0.3  # XGBoost's default


class MissingOpenMP(ImportError):
    """XGBoost is installed, but the system's library for threads is not."""


def load_xgboost() -> Any:
    """The module. On a Mac its wheel needs a library that pip cannot install, and says so in half a page."""
    try:
        import xgboost
    except (OSError, ValueError) as error:  # XGBoost's own error is a ValueError.
        if "libomp" not in str(error) and "OpenMP" not in str(error):
            raise
        raise MissingOpenMP(
            "XGBoost cannot start without the OpenMP library; install that with `brew install libomp` on a Mac, or as "
            "libgomp on Linux, and run again."
        ) from None
    return xgboost


class _Standardiser:
    """XGBoost computes in float32 and has absolute thresholds, so it gets values of order one."""

    def __init__(self, values: Array) -> None:
        self._centre = values.mean(axis=0)
        spread = values.std(axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)

    def __call__(self, values: Array) -> Array:
        return ((values - self._centre) / self._spread).astype(np.float32)

    def undo(self, values: Array) -> Array:
        return values.astype(np.float64) * self._spread + self._centre


@dataclass(frozen=True)
class _Fold:
    """A booster that learns from one half and is judged on the other."""

    booster: "xgboost.Booster"
    train: "xgboost.DMatrix"
    held_out: "xgboost.DMatrix"
    held_out_y: Array


@dataclass(frozen=True)
class BoostedTrees(Regressor):
    """Squared-error boosting at learning rate 0.3. `depth` defaults to the number of predictors."""

    depth: int | None = None

    def _start(self, x: Array, y: Array, *held_out: "xgboost.DMatrix") -> tuple["xgboost.Booster", "xgboost.DMatrix"]:
        """A booster with no trees yet, and its training matrix."""
        xgboost = load_xgboost()

        train = xgboost.QuantileDMatrix(x, y, nthread=1)
        settings = {
            "max_depth": self.depth or x.shape[1],
            "eta": _LEARNING_RATE,
            "base_score": float(y.mean()),
            "nthread": 1,
            "tree_method": "hist",
        }
        # Naming the matrices makes the booster keep their predictions, so a round evaluates only its own tree.
        return xgboost.Booster(settings, [train, *held_out]), train

    def _boost_in_step(self, x: Array, y: Array, halves: Sequence[Array]) -> tuple[Array, int]:
        """Held-out predictions at the round with the least mean held-out RMSE, and that number of rounds."""
        xgboost = load_xgboost()

        folds = []
        for train_rows, test_rows in (halves, halves[::-1]):
            held_out = xgboost.DMatrix(x[test_rows], nthread=1)
            booster, train = self._start(x[train_rows], y[train_rows], held_out)
            folds.append(_Fold(booster, train, held_out, y[test_rows]))

        least_error = np.inf
        best_rounds = 0
        best_predictions = []
        for rounds in range(1, _MOST_ROUNDS + 1):
            error = 0.0
            predictions = []
            for fold in folds:
                fold.booster.update(fold.train, rounds - 1)
                predicted = fold.booster.predict(fold.held_out, validate_features=False)
                predictions.append(predicted)
                error += np.sqrt(np.mean(np.square(fold.held_out_y - predicted), dtype=np.float64))
            if error < least_error:
                least_error = error
                best_rounds = rounds
                best_predictions = predictions
            elif rounds - best_rounds >= _PATIENCE:
                break

        for_second_half, for_first_half = best_predictions
        merged = np.empty(len(y))
        merged[halves[1]] = for_second_half
        merged[halves[0]] = for_first_half
        return merged, best_rounds

    def cross_predict(self, x: Array, y: Array, halves: Sequence[Array]) -> Array:
        scale_x = _Standardiser(x)
        scale_y = _Standardiser(y)
        predictions, _ = self._boost_in_step(scale_x(x), scale_y(y), halves)
        return scale_y.undo(predictions)

    def fit(self, x: Array, y: Array, seed: int = 0) -> Predictor:
        """Refit on all rows for the number of rounds that two-fold cross-validation picks."""
        scale_x = _Standardiser(x)
        scale_y = _Standardiser(y)
        scaled_x = scale_x(x)
        scaled_y = scale_y(y)
        halves = random_halves(len(y), random_stream(seed, "rounds"))
        _, rounds = self._boost_in_step(scaled_x, scaled_y, halves)
        booster, train = self._start(scaled_x, scaled_y)
        for iteration in range(rounds):
            booster.update(train, iteration)

        def predict(rows: Array) -> Array:
            return scale_y.undo(booster.inplace_predict(scale_x(rows)))

        return predict
