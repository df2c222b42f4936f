"""What a screen will reach, and cost in time, memory and disk."""

import timeit
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec._input.source import Decision
from wellspec._methods import SCREEN_METHODS
from wellspec._stages.null_check import null_test_count
from wellspec._stages.read import band_width, disk_bytes
from wellspec_core.unstable import LEAST_CELLS, Array

# Fitted to the runs in docs/performance.md. Seconds are those of that machine's processor.
_TRIAL_SECONDS = 0.0040  # what the trial in `_relative_slowness` takes there
_START_SECONDS = 15
_SECONDS_PER_VALUE = 4e-7  # that is not 0, for all the passes over the input
_SECONDS_PER_PROFILE_VALUE = 3e-7
_SECONDS_PER_PRODUCT = 9e-11  # of two genes in one control
_SECONDS_PER_GENE = 0.004  # that has counts, whatever the number of cells
_SECONDS_PER_CELL = 8e-5  # whatever the number of genes
_SECONDS_PER_EFFECT = 1.9e-5  # of a perturbation on a gene, with its guides, halves and place in the network
_WORKER_BYTES = 0.45e9
_BYTES_PER_BAND_VALUE = 10
_BYTES_PER_CELL, _BYTES_PER_CONTROL = 260, 4000
_DRIVER_BYTES = 0.6e9
_DRIVER_BYTES_PER_CELL, _DRIVER_BYTES_PER_EFFECT = 420, 6


@dataclass(frozen=True)
class _Sizes:
    """Of a screen, as far as a sample of its cells shows them."""

    cells: int
    genes: int
    controls: int
    density: float  # the share of the values that are not 0
    with_counts: int
    detected: int  # often enough to be screened
    screened: int


def _sampled_controls(experiment: Experiment) -> tuple[Array, Array]:
    """The sample's controls, or all its cells if too few are controls. Also, their rows."""
    sample = experiment.sample
    is_control = experiment.roles[sample.rows] == CONTROL
    if is_control.sum() < LEAST_CELLS:
        return sample.values, sample.rows
    return sample.values[is_control], sample.rows[is_control]


def _sizes(experiment: Experiment, settings: Settings, sample: Array) -> _Sizes:
    cells, genes = experiment.values.shape
    least_detection = SCREEN_METHODS[settings.method].least_detection(settings)
    detection = (sample != 0).mean(axis=0)
    detected = screened = round(len(experiment.genes.names) * np.mean(detection >= least_detection))
    if settings.knockdown_cells_above is not None:
        knockdown_cells = np.bincount(experiment.roles[experiment.roles >= 0])
        screened = min(screened, int((knockdown_cells > settings.knockdown_cells_above).sum()))
    if settings.genes:
        screened = min(screened, len(settings.genes))
    controls = int((experiment.roles == CONTROL).sum())
    is_counted = experiment.sample.values != 0
    with_counts = round(genes * is_counted.any(axis=0).mean())
    return _Sizes(cells, genes, controls, float(is_counted.mean()), with_counts, detected, screened)


def _worker_bytes(sizes: _Sizes, settings: Settings) -> float:
    band_values = min(band_width(sizes.cells, sizes.density), sizes.genes) * sizes.cells * sizes.density
    # No stage needs both.
    for_cells = max(sizes.cells * _BYTES_PER_CELL, sizes.controls * _BYTES_PER_CONTROL)
    for_blankets = SCREEN_METHODS[settings.method].blanket_bytes(sizes.screened, sizes.controls, settings)
    return _WORKER_BYTES + band_values * _BYTES_PER_BAND_VALUE + for_cells + for_blankets


def worker_memory(experiment: Experiment, settings: Settings) -> float:
    """About how many bytes one worker needs at its peak."""
    sample, _rows = _sampled_controls(experiment)
    return _worker_bytes(_sizes(experiment, settings, sample), settings)


def _driver_bytes(sizes: _Sizes, effects: int) -> float:
    """The command's own process holds each cell's labels and covariates, and a few flags for each screened effect."""
    return _DRIVER_BYTES + sizes.cells * _DRIVER_BYTES_PER_CELL + effects * _DRIVER_BYTES_PER_EFFECT


def _relative_slowness() -> float:
    """How long this machine takes for a second's work of the one on which the costs were measured."""
    values = 1 + np.random.default_rng(0).random((64, 4096))
    logs, sums = np.empty_like(values), np.empty_like(values)

    def trial() -> None:
        np.log(values, out=logs)
        np.cumsum(logs, axis=1, out=sums)
        np.matmul(logs, logs.T)

    with threadpool_limits(1):
        return min(timeit.repeat(trial, number=1, repeat=200)) / _TRIAL_SECONDS


def _processor_seconds(sizes: _Sizes, effects: int, settings: Settings, share_in_reach: float) -> float:
    method = SCREEN_METHODS[settings.method]
    cost = method.cost
    profiled = sizes.detected if method.looks_for_programs(settings) else sizes.screened
    for_values = sizes.cells * sizes.genes * sizes.density * _SECONDS_PER_VALUE
    for_products = profiled * sizes.controls * (_SECONDS_PER_PROFILE_VALUE + profiled * _SECONDS_PER_PRODUCT)

    candidates = min(sizes.screened, settings.max_candidates or sizes.screened)
    targets = len(settings.targets) if settings.targets else sizes.screened
    null_tests = null_test_count(round(targets * share_in_reach)) if settings.null_check else 0
    per_thousand_controls = sizes.screened * (cost.per_blanket + candidates * cost.per_blanket_candidate)
    per_thousand_controls += targets * (cost.per_target + share_in_reach * cost.per_target_in_reach)
    per_thousand_controls += null_tests * cost.per_null_test
    for_genes = sizes.with_counts * _SECONDS_PER_GENE + per_thousand_controls * sizes.controls / 1000
    for_perturbations = sizes.cells * _SECONDS_PER_CELL + effects * _SECONDS_PER_EFFECT
    return (_START_SECONDS + for_values + for_products + for_genes + for_perturbations) * _relative_slowness()


def _duration(seconds: float) -> str:
    if seconds > 2 * 3600:
        return f"{seconds / 3600:,.1f} core-hours"
    digits = 1 if seconds < 10 * 60 else 0
    return f"{seconds / 60:.{digits}f} core-minutes"


def _reach(sizes: _Sizes, share_in_reach: float) -> Decision:
    reached = round(sizes.genes * share_in_reach)
    choice = f"possible between about {reached:,} genes"
    if reached < sizes.detected:
        choice += "; most edges of the others will be inconclusive"
    return Decision("verdicts", choice, f"from their counts and spread, with {sizes.controls:,} controls")


def forecast(experiment: Experiment, settings: Settings) -> list[Decision]:
    """Rough figures for `wellspec inspect`, from the genes detected in a sample of cells."""
    method = SCREEN_METHODS[settings.method]
    sample, rows = _sampled_controls(experiment)
    sizes = _sizes(experiment, settings, sample)
    share_in_reach = method.share_in_reach(experiment, sample, rows)
    perturbations = len(experiment.readings[0].named_targets)
    effects = perturbations * (len(settings.genes) if settings.genes else sizes.with_counts)
    seconds = _processor_seconds(sizes, effects, settings, 1 if share_in_reach is None else share_in_reach)
    memory = f"about {_worker_bytes(sizes, settings) / 1e9:.1f} GB a worker"
    driver = f"and {_driver_bytes(sizes, perturbations * sizes.screened) / 1e9:.1f} GB for the command itself"
    detected = f"detected in at least {100 * method.least_detection(settings):g}% of a sample of cells"
    pace = "at this machine's speed; divide by the number of workers"
    return [
        Decision("genes", f"about {sizes.screened:,} take part", detected, "--min-detection"),
        *([] if share_in_reach is None else [_reach(sizes, share_in_reach)]),
        Decision("time", f"about {_duration(seconds)}", pace, "--workers, --cluster"),
        Decision("memory", memory, driver, "--max-candidates"),
        Decision("disk", f"up to about {max(disk_bytes(experiment) / 1e9, 0.1):,.1f} GB in --out"),
    ]
