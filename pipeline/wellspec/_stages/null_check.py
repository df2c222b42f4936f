"""The null check: the global test on the user's controls, shuffled so that genes share only depth and batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import binomtest

from wellspec._config.settings import Settings
from wellspec._methods.presets import PRESETS, arguments_for_tests, transformed
from wellspec._storage.cells import StoredCells, kept
from wellspec_core import Array, derive_seed, random_stream

LEAST_TESTS, MOST_TESTS = 20, 200
_CELLS_PER_STRATUM = 10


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
        sizes = np.array([len(circle) for circle in circles])
        size, start = np.repeat(sizes, sizes), np.repeat(np.cumsum(sizes) - sizes, sizes)
        order = np.concatenate(circles)
        for gene in range(raw.shape[1]):
            mixed[order, gene] = raw[order[start + (np.arange(len(order)) - start + gene) % size], gene]
    return mixed


def null_test(stored: StoredCells, settings: Settings, index: int) -> float:
    """The p-value for a random target on one to three random predictors."""
    kept("stage", None, lambda: None)  # Lets go of an earlier stage's memory.
    transform, generator = transformed(stored, settings), random_stream(settings.seed, "null check", index)
    cells = transform.cells
    genes = generator.permutation(len(cells.names))[: 2 + index % 3].tolist()
    batch, log_depth = (cells.arrays[name][cells.controls] for name in ("batch", "log_depth"))
    raw = shuffled(cells.raw(genes, cells.controls), batch, log_depth, generator)
    arguments = arguments_for_tests(transform, raw, genes, settings)
    return PRESETS[settings.method].global_test(**arguments, seed=derive_seed(settings.seed, "null fit", index))


def summarise_null(p_values: Sequence[float], alpha: float) -> dict[str, Any]:
    """The false-alarm rate. It is too high if it is over twice the level, by more than chance explains."""
    alarms = sum(p <= alpha for p in p_values)
    test = binomtest(alarms, len(p_values), alpha, alternative="greater")
    return {
        "tests": len(p_values),
        "false_alarms": alarms,
        "rate": alarms / len(p_values),
        "passed": bool(alarms <= 2 * alpha * len(p_values) or test.pvalue > 0.02),
    }
