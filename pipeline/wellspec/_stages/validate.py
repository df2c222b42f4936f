"""The validate stage: check each edge against the knockdown cells, which no estimate has seen."""

from functools import cache
from typing import Any

from wellspec._config.settings import Settings
from wellspec._methods.presets import transformed
from wellspec._methods.transforms import Transform
from wellspec._stages.sketches import sketch_comparison
from wellspec._storage.cells import StoredCells, kept
from wellspec._storage.store import Arrays
from wellspec_core import BoostedTrees, Regression, as_regressor, mann_whitney, relative_bias


def _compare(transform: Transform, knocked_down: int, measured: int, direction: str) -> dict[str, Any]:
    cells = transform.cells.knockdown(knocked_down)
    if cells.stop > cells.start:
        treated, controls, strata = transform.for_comparison(measured, cells)
        if len(treated):
            return {
                f"n_{direction}": len(treated),
                f"{direction}_p": mann_whitney(treated, controls, strata=strata),
                f"{direction}_sketch": sketch_comparison(controls, treated),
            }
    return {f"n_{direction}": 0}


def validate_target(stored: StoredCells, models: Arrays, settings: Settings, target: int) -> list[dict[str, Any]]:
    """Per predictor, the tests in both directions, and how the controls' model fares under its knockdown."""
    edges = kept("stage", models, lambda: models.read()[1])[str(target)]
    transform = transformed(stored, settings)
    cells, regressor = transform.cells, as_regressor(settings.regressor, BoostedTrees())
    seed = cells.seed_of(target, settings.seed)

    @cache
    def fit(*among: int) -> Regression:
        controls = cells.log_normalised(cells.raw([*among, target], cells.controls), cells.controls)
        return Regression(controls[:, :-1], controls[:, -1], regressor, seed)

    checks = []
    for predictor, among in edges:
        check = _compare(transform, predictor, target, "forward") | _compare(transform, target, predictor, "reverse")
        if check["n_forward"]:
            span = cells.knockdown(predictor)
            regression, treated = fit(*among), cells.log_normalised(cells.raw([*among, target], span), span)
            x, y = treated[:, :-1], treated[:, -1]
            predicted = regression.predict(x)
            check |= {
                "relative_bias": relative_bias(y, predicted, regression.y),
                "predicted_shift": float(predicted.mean() - regression.y.mean()),
                "observed_shift": float(y.mean() - regression.y.mean()),
                "outside_support": float(regression.outside_support(x).mean()),
            }
        checks.append(check)
    return checks
