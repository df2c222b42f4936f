"""The null check: the global test on shuffled controls, and the whole verdict on genes that share only programs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from wellspec._config.settings import Settings
from wellspec._methods import SCREEN_METHODS
from wellspec._methods.base import Controls
from wellspec._stages.context import Context, regressor_key
from wellspec._stages.select import Predictors, Selected, Verdicts, sample_of, selected_type
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec_core.unstable import WELL_SPECIFIED, Array, Evidence, derive_seed, random_stream, without_edges

# There is one test for each assessed target, within these limits, so the check costs a share of the screen.
_LEAST_TESTS, _MOST_TESTS = 20, 200
_MOST_TARGETS = 100  # that are drawn again with no edges
_TESTS_PER_TASK = 10
_CELLS_PER_STRATUM = 10  # few enough that their depths are nearly the same
_TOLERATED_EXCESS = 2  # times the level
_CHANCE_LEVEL = 0.02  # how often a sound test may be said to fail


@dataclass(frozen=True)
class EdgeNull:
    """Of `edges` that were drawn with their programs and no true edge, how many were called well-specified."""

    edges: int
    calls: int
    expected_calls: float  # among as many edges as the screen has


@dataclass(frozen=True)
class NullCheck:
    """How often the global test rejected a true model. `failed` tests gave no p-value, and are not among `tests`."""

    tests: int
    false_alarms: int
    rate: float | None
    passed: bool
    failed: int = 0
    without_edges: EdgeNull | None = None


def null_test_count(assessed_targets: int) -> int:
    """How many tests the check makes on shuffled controls."""
    return min(max(assessed_targets, _LEAST_TESTS), _MOST_TESTS)


def check_null(context: Context, controls: Controls, verdicts: Verdicts) -> NullCheck | None:
    """Keyed by the cells, the method, the noise model, the seed and the regressor."""
    settings = context.settings
    if not settings.null_check:
        return None
    depends_on = settings.method, settings.model, settings.seed, regressor_key(settings.regressor)
    of_method = context.method.key_parts(controls)
    # The check runs the select stage's test, so it follows that stage's revision too.
    revisions = [*revision_of(f"{settings.method} select"), *revision_of(f"{settings.method} null check")]
    node = context.store.node("null", controls.cells.plan.path.name, depends_on, *of_method, *revisions)
    records: Records[float] = Records(node, _MOST_TESTS, float)
    tests = list(range(null_test_count(len(verdicts.assessments))))
    compute = partial(_null_test, controls.cells, settings, context.method.null_genes(controls))
    failures = context.runner.fill_records("null check", records, compute, tests, batch=_TESTS_PER_TASK)
    results = records.read([test for test in tests if test not in failures])
    p_values = [p for p in results.values() if not np.isnan(p)]
    edge_null, failed_targets = _check_without_edges(context, controls, verdicts)
    failed = len(tests) - len(p_values) + failed_targets
    return replace(summarise_null(p_values, settings.alpha), failed=failed, without_edges=edge_null)


def _check_without_edges(context: Context, controls: Controls, verdicts: Verdicts) -> tuple[EdgeNull | None, int]:
    """Keyed by the select stage. Also returns how many targets failed."""
    settings = context.settings
    if not context.method.allows_for_programs or not verdicts.assessments:
        context.runner.skip("null edges")
        return None, 0
    genes = controls.cells.genes
    in_random_order = random_stream(settings.seed, "null edges").permutation(genes).tolist()
    targets = sorted([gene for gene in in_random_order if gene in verdicts.assessments][:_MOST_TARGETS])
    node = context.store.node("nulledges", verdicts.key, *revision_of(f"{settings.method} null check"))
    records: Records[Selected[Evidence]] = Records(node, genes, selected_type(context))
    compute = partial(_evidence_without_edges, controls, verdicts.predictors, settings)
    failures = context.runner.fill_records("null edges", records, compute, targets, batch=_TESTS_PER_TASK)
    null_verdicts: list[str] = []
    for selected in records.read([target for target in targets if target not in failures]).values():
        null_verdicts += selected.evidence.decide(settings.alpha, settings.alpha_tilde).verdicts.tolist()
    if not null_verdicts:
        return None, len(failures)
    calls = null_verdicts.count(WELL_SPECIFIED)
    screened_edges = sum(len(assessment.verdicts) for assessment in verdicts.assessments.values())
    return EdgeNull(len(null_verdicts), calls, calls / len(null_verdicts) * screened_edges), len(failures)


def _evidence_without_edges(
    controls: Controls, predictors: Shared[Predictors], settings: Settings, target: int
) -> Selected[Evidence]:
    sample, options = sample_of(controls, predictors, settings, target)
    redrawn = without_edges(sample, random_stream(options.seed, "without edges"))
    # Half samples decide no verdict, so one split is enough.
    return Selected(SCREEN_METHODS[settings.method].core.gather(redrawn, replace(options, splits=1)))


def too_many_alarms(alarms: int, tests: int, level: float) -> bool:
    """Is the rate over twice the level, by more than chance explains?"""
    by_chance = scipy.stats.binomtest(alarms, tests, level, alternative="greater").pvalue
    return bool(alarms > _TOLERATED_EXCESS * level * tests and by_chance <= _CHANCE_LEVEL)


def summarise_null(p_values: Sequence[float], alpha: float) -> NullCheck:
    """The false-alarm rate, and whether it is acceptable."""
    tests = len(p_values)
    if not tests:
        return NullCheck(tests=0, false_alarms=0, rate=None, passed=False)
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
        order = cells[np.argsort(log_depth[cells], kind="stable")]
        circles = max(len(order) // _CELLS_PER_STRATUM, 1)
        sizes = len(order) // circles + (np.arange(circles) < len(order) % circles)
        starts = np.cumsum(sizes) - sizes
        for start, size in zip(starts.tolist(), sizes.tolist(), strict=True):
            generator.shuffle(order[start : start + size])
        circle_size = np.repeat(sizes, sizes)
        circle_start = np.repeat(starts, sizes)
        place = np.arange(len(order)) - circle_start
        for gene in range(raw.shape[1]):
            donors = order[circle_start + (place + gene) % circle_size]
            mixed[order, gene] = raw[donors, gene]
    return mixed


def _null_test(stored: StoredCells, settings: Settings, candidates: list[int], index: int) -> float:
    """The p-value for a random target on one to three random predictors."""
    once_per_worker(STAGE_SLOT, None, lambda: None)  # Lets go of an earlier stage's memory.
    method = SCREEN_METHODS[settings.method]
    cells = stored.open()
    plan = cells.plan
    generator = random_stream(settings.seed, "null check", index)
    predictors = method.null_model_sizes[index % len(method.null_model_sizes)]
    genes = [candidates[place] for place in generator.permutation(len(candidates))[: predictors + 1]]
    raw = cells.raw(genes, cells.controls)
    raw = shuffled(raw, plan.batch[cells.controls], plan.log_depth[cells.controls], generator)
    options = method.fit_options(settings, derive_seed(settings.seed, "null fit", index))
    return method.core.global_p(method.sample(cells, raw, genes, settings.seed, programs=None), options)
