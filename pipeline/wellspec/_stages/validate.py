"""The validate stage: fit each edge's model to all controls, and check it against the knockdown cells."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from wellspec._config.settings import Settings
from wellspec._methods import SCREEN_METHODS
from wellspec._methods.base import Controls
from wellspec._stages.blankets import Network
from wellspec._stages.context import Context, PerGene
from wellspec._stages.preprocess import Prepared
from wellspec._stages.select import Verdicts
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, Cells, once_per_worker
from wellspec._storage.contents.edge_checks import EdgeCheck, KnockdownTest, Shift
from wellspec._storage.contents.sketches import sketch_comparison, sketch_fit
from wellspec._storage.migrations import released_checks
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core import mann_whitney, relative_bias
from wellspec_core.unstable import Array, Regression, as_regressor, standard_scores, target_seed

_STAGE = "validate"
_TARGETS_PER_TASK = 16
_EFFECT_QUANTILES = [0.1, 0.9]


@dataclass(frozen=True)
class _Models:
    """For each gene, its predictors; and for each of those, the positions among them of the model that judged it."""

    predictors: list[list[int]]
    models: list[list[list[int]]]


def validate(
    context: Context, prepared: Prepared, controls: Controls, network: Network, verdicts: Verdicts
) -> PerGene[list[EdgeCheck]]:
    """Keyed by the select stage and by every cell that takes part."""
    store = context.store
    names = prepared.plan.names
    predictors = [network.predictors(gene) for gene in range(len(names))]
    models: list[list[list[int]]] = [[] for _ in names]
    for gene, assessment in verdicts.assessments.items():
        models[gene] = [assessment.evidence.model_of(position) for position in range(len(predictors[gene]))]
    shared = context.share("models", _Models(predictors, models))

    key = content_key(verdicts.key, prepared.stored.plan.path.name)
    node = store.node(_STAGE, key, *revision_of(_STAGE))
    records: Records[list[EdgeCheck]] = Records(node, len(names), list[EdgeCheck])
    earlier = released_checks(store, key, verdicts.node)
    if earlier:
        records.write({gene: earlier[gene] for gene in records.missing(sorted(earlier))})
    compute = partial(_check_target, controls, shared, context.settings)
    return context.per_gene(_STAGE, records, compute, list(verdicts.assessments), names, _TARGETS_PER_TASK)


class _Fits:
    """A target's regressions on all controls, each made once. A model is given by positions among the predictors."""

    def __init__(self, controls: Controls, settings: Settings, genes: list[int]) -> None:
        cells = controls.cells.open()
        self._cells, self._settings = cells, settings
        self._method = SCREEN_METHODS[settings.method]
        self.seed = target_seed(settings.seed, cells.plan.names[genes[-1]])
        self.raw = cells.raw(genes, cells.controls)
        self._expression = self._method.expression(cells, self.raw)
        self._programs = controls.programs_for(genes)
        self._for_effects: dict[tuple[int, ...], Regression] = {}
        self._for_shifts: dict[tuple[int, ...], Regression] = {}

    @cached_property
    def _scores(self) -> Array:
        return standard_scores(self._expression.T)

    def for_effects(self, model: tuple[int, ...]) -> Regression:
        """On the method's own scale, and given any programs."""
        if model not in self._for_effects:
            regressor = as_regressor(self._settings.regressor, self._method.core.effect_regressor)
            x, y = self._expression[:, model], self._expression[:, -1]
            programs = self._programs.without([*model, -1], self._scores)
            self._for_effects[model] = Regression(x, programs.removed_from(y, x), regressor, self.seed)
        return self._for_effects[model]

    def for_shifts(self, model: tuple[int, ...]) -> Regression:
        """On the log-normalised scale."""
        if self._method.effects_are_log_normalised:
            return self.for_effects(model)
        if model not in self._for_shifts:
            regressor = as_regressor(self._settings.regressor, self._method.core.effect_regressor)
            values = self._cells.log_normalised(self.raw[:, [*model, -1]], self._cells.controls)
            self._for_shifts[model] = Regression(values[:, :-1], values[:, -1], regressor, self.seed)
        return self._for_shifts[model]


def _knockdown_test(cells: Cells, settings: Settings, knocked_down: int, measured: int) -> KnockdownTest:
    span = cells.knockdown(knocked_down)
    if span.stop == span.start:
        return KnockdownTest()
    method = SCREEN_METHODS[settings.method]
    comparison = method.comparison(cells, measured, span)
    if not len(comparison.knockdown):
        return KnockdownTest()
    p_value = None if method.edge_tests_are_adjusted else mann_whitney(comparison.knockdown, comparison.controls)
    sketch = sketch_comparison(comparison.controls, comparison.knockdown)
    return KnockdownTest(len(comparison.knockdown), p_value, sketch)


def _shift(cells: Cells, regression: Regression, genes: list[int], knocked_down: int) -> Shift:
    span = cells.knockdown(knocked_down)
    treated = cells.log_normalised(cells.raw(genes, span), span)
    x, y = treated[:, :-1], treated[:, -1]
    predicted = regression.predict(x)
    return Shift(
        relative_bias=relative_bias(y, predicted, regression.y),
        predicted=float(predicted.mean() - regression.y.mean()),
        observed=float(y.mean() - regression.y.mean()),
        outside_support=float(regression.outside_support(x).mean()),
    )


def _check_target(controls: Controls, shared: Shared[_Models], settings: Settings, target: int) -> list[EdgeCheck]:
    models = once_per_worker(STAGE_SLOT, shared, shared.read)
    cells = controls.cells.open()
    predictors = models.predictors[target]
    fits = _Fits(controls, settings, [*predictors, target])
    checks = []
    for position, predictor in enumerate(predictors):
        model = tuple(models.models[target][position])
        regression = fits.for_effects(model)
        # Where both percentiles are the same count, adjusted values differ only by the trend that was removed.
        has_range = np.ptp(np.quantile(fits.raw[:, position], _EFFECT_QUANTILES)) > 0
        forward = _knockdown_test(cells, settings, knocked_down=predictor, measured=target)
        shift = Shift()
        if forward.cells:
            model_genes = [predictors[member] for member in model]
            shift = _shift(cells, fits.for_shifts(model), [*model_genes, target], predictor)
        checks.append(
            EdgeCheck(
                target=cells.plan.names[target],
                predictor=cells.plan.names[predictor],
                effect=regression.effect(model.index(position)) if has_range else np.nan,
                fit_sketch=sketch_fit(regression, model.index(position), fits.seed),
                forward=forward,
                reverse=_knockdown_test(cells, settings, knocked_down=target, measured=predictor),
                shift=shift,
            )
        )
    return checks
