"""The select stage: the evidence on each of a target's predictors, and their effects, from the controls alone."""

from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np

from wellspec._config.settings import Settings
from wellspec._methods.presets import PRESETS, arguments_for_tests, transformed
from wellspec._stages.sketches import sketch_fit
from wellspec._storage.cells import StoredCells, kept
from wellspec._storage.store import Arrays
from wellspec_core import Regression, as_regressor


def assess_target(stored: StoredCells, network: Arrays, settings: Settings, target: int) -> dict[str, Any]:
    """Nothing here depends on the significance levels, which are applied when the tables are written."""
    predictors = kept("stage", network, lambda: network.read()[1])["predictors"][target]
    transform, method = transformed(stored, settings), PRESETS[settings.method].core
    cells, genes = transform.cells, [*predictors, target]
    raw, seed = cells.raw(genes, cells.controls), cells.seed_of(target, settings.seed)
    evidence: Any = method.gather(
        **arguments_for_tests(transform, raw, genes, settings), splits=settings.splits, seed=seed
    )
    expression, regressor = transform.expression(raw), as_regressor(settings.regressor, method.effect_regressor)
    fit = cache(lambda *among: Regression(expression[:, among], expression[:, -1], regressor, seed))
    effects, sketches = [], []
    for at in range(len(predictors)):
        among = evidence.model_of(at)
        # Where both percentiles are the same count, adjusted values differ only by the trend that was removed.
        has_range = np.ptp(np.quantile(raw[:, at], [0.1, 0.9])) > 0
        effects.append(fit(*among).effect(among.index(at)) if has_range else np.nan)
        sketches.append(sketch_fit(fit(*among), among.index(at), seed))
    names = {"target": cells.names[target], "predictors": [cells.names[gene] for gene in predictors]}
    return names | {"evidence": asdict(evidence), "effects": effects, "sketches": sketches}
