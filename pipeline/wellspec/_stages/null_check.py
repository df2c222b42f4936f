"""The null check: the global test on the user's controls, shuffled so that genes share only depth and batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import binomtest

from wellspec._config.settings import Settings
from wellspec._methods import SCREEN_METHODS
from wellspec._stages.context import Context, regressor_key
from wellspec._stages.preprocess import Prepared
from wellspec._stages.select import Verdicts
from wellspec._storage.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.nodes import Records
from wellspec_core import Array, derive_seed, random_stream

# There is one test for each assessed target, within these limits, so the check costs a share of the screen.
_LEAST_TESTS, _MOST_TESTS = 20, 200
_TESTS_PER_TASK = 10
_MOST_PREDICTORS = 3
_CELLS_PER_STRATUM = 10  # few enough that their depths are nearly the same
_TOLERATED_EXCESS = 2  # times the level
_CHANCE_LEVEL = 0.02  # how often a sound test may be said to fail


@dataclass(frozen=True)
class NullCheck:
    """How often the global test rejected a true model."""

    tests: int
    false_alarms: int
    rate: float
    passed: bool


def check_null(context: Context, prepared: Prepared, verdicts: Verdicts) -> NullCheck | None:
    """Keyed by the cells, the method, the noise model, the seed and the regressor."""
    settings = context.settings
    if not settings.null_check:
        return None
    depends_on = settings.method, settings.model, settings.seed, regressor_key(settings.regressor)
    node = context.store.node("null", prepared.stored.plan.path.name, depends_on)
    records: Records[float] = Records(node, _MOST_TESTS, float)
    tests = list(range(np.clip(len(verdicts.assessments), _LEAST_TESTS, _MOST_TESTS)))
    compute = partial(_null_test, prepared.stored, settings)
    failures = context.runner.fill_records("null check", records, compute, tests, batch=_TESTS_PER_TASK)
    p_values = records.read([test for test in tests if test not in failures])
    return summarise_null(list(p_values.values()), settings.alpha) if p_values else None


def too_many_alarms(alarms: int, tests: int, level: float) -> bool:
    """Is the rate over twice the level, by more than chance explains?"""
    by_chance = binomtest(alarms, tests, level, alternative="greater").pvalue
    return bool(alarms > _TOLERATED_EXCESS * level * tests and by_chance <= _CHANCE_LEVEL)


def summarise_null(p_values: Sequence[float], alpha: float) -> NullCheck:
    """The false-alarm rate, and whether it is acceptable."""
    tests = len(p_values)
    alarms = sum(p <= alpha for p in p_values)
    return NullCheck(tests, alarms, alarms / tests, passed=not too_many_alarms(alarms, tests, alpha))


def shuffled(raw: Array, batch: Array, log_depth: Array, generator: np.random.Generator) -> Array:
    """Each gene's values moved among cells of one batch and nearly the same depth.

    Genes move by different steps round a random circle of such cells. Independent permutations would leave one
    cell in ten with its own values in both genes, and so leave a tenth of their true dependence.
    """
    mixed = np.empty_like(raw)
    for level in np.unique(batch):
        cells = generator.permutation(np.flatnonzero(batch == level))
        cells = cells[np.argsort(log_depth[cells], kind="stable")]
        strata = np.array_split(cells, max(len(cells) // _CELLS_PER_STRATUM, 1))
        circles = [generator.permutation(stratum) for stratum in strata]
        order = np.concatenate(circles)
        sizes = np.array([len(circle) for circle in circles])
        circle_size = np.repeat(sizes, sizes)
        circle_start = np.repeat(np.cumsum(sizes) - sizes, sizes)
        place = np.arange(len(order)) - circle_start
        for gene in range(raw.shape[1]):
            donors = order[circle_start + (place + gene) % circle_size]
            mixed[order, gene] = raw[donors, gene]
    return mixed


def _null_test(stored: StoredCells, settings: Settings, index: int) -> float:
    """The p-value for a random target on one to three random predictors."""
    once_per_worker(STAGE_SLOT, None, lambda: None)  # Lets go of an earlier stage's memory.
    method = SCREEN_METHODS[settings.method]
    cells = stored.open()
    plan = cells.plan
    generator = random_stream(settings.seed, "null check", index)
    predictors = 1 + index % _MOST_PREDICTORS
    genes = generator.permutation(len(plan.names))[: predictors + 1].tolist()
    raw = cells.raw(genes, cells.controls)
    raw = shuffled(raw, plan.batch[cells.controls], plan.log_depth[cells.controls], generator)
    options = method.fit_options(settings, derive_seed(settings.seed, "null fit", index))
    return method.core.global_p(method.sample(cells, raw, genes, settings.seed), options)
