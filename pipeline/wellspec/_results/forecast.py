"""What a screen will reach, and cost in time, memory and disk."""

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec._input.source import Decision
from wellspec._methods import SCREEN_METHODS
from wellspec._stages.read import disk_bytes
from wellspec_core import LEAST_CELLS, Array

# From the runs in docs/performance.md.
_START_SECONDS = 10
_READ_SECONDS_PER_MILLION = 0.1
_WORKER_BYTES = 0.7e9
_BYTES_PER_CONTROL = 10_000


def _sampled_controls(experiment: Experiment) -> tuple[Array, Array]:
    """The sample's controls, or all its cells if too few are controls. Also, their rows."""
    sample = experiment.sample
    is_control = experiment.roles[sample.rows] == CONTROL
    if is_control.sum() < LEAST_CELLS:
        return sample.values, sample.rows
    return sample.values[is_control], sample.rows[is_control]


def _screened_genes(experiment: Experiment, settings: Settings, sample: Array, least_detection: float) -> int:
    detection = (sample != 0).mean(axis=0)
    screened = round(len(experiment.genes.names) * np.mean(detection >= least_detection))
    if settings.knockdown_cells_above is not None:
        knockdown_cells = np.bincount(experiment.roles[experiment.roles >= 0])
        screened = min(screened, int((knockdown_cells > settings.knockdown_cells_above).sum()))
    if settings.genes:
        screened = min(screened, len(settings.genes))
    return screened


def _worker_bytes(controls: int, screened: int, settings: Settings) -> float:
    for_blankets = SCREEN_METHODS[settings.method].blanket_bytes(screened, controls, settings)
    return _WORKER_BYTES + controls * _BYTES_PER_CONTROL + for_blankets


def worker_memory(experiment: Experiment, settings: Settings) -> float:
    """About how many bytes one worker needs at its peak."""
    least_detection = SCREEN_METHODS[settings.method].least_detection(settings)
    sample, _rows = _sampled_controls(experiment)
    screened = _screened_genes(experiment, settings, sample, least_detection)
    controls = int((experiment.roles == CONTROL).sum())
    return _worker_bytes(controls, screened, settings)


def _duration(seconds: float) -> str:
    if seconds > 2 * 3600:
        return f"{seconds / 3600:,.1f} core-hours"
    return f"{max(seconds / 60, 1):.0f} core-minute(s)"


def forecast(experiment: Experiment, settings: Settings) -> list[Decision]:
    """Rough figures for `wellspec inspect`, from the genes detected in a sample of cells."""
    method = SCREEN_METHODS[settings.method]
    cells, genes = experiment.values.shape
    controls = int((experiment.roles == CONTROL).sum())
    least_detection = method.least_detection(settings)
    sample, rows = _sampled_controls(experiment)
    screened = _screened_genes(experiment, settings, sample, least_detection)
    candidates = min(screened, settings.max_candidates or screened)
    targets = len(settings.targets) if settings.targets else screened

    per_thousand = screened * candidates * method.cost.per_blanket_candidate + targets * method.cost.per_target
    seconds = _START_SECONDS + cells * genes / 1e6 * _READ_SECONDS_PER_MILLION + controls / 1000 * per_thousand
    memory = _worker_bytes(controls, screened, settings)
    detected = f"detected in at least {100 * least_detection:g}% of a sample of cells"
    return [
        Decision("genes", f"about {screened:,} take part", detected, "--min-detection"),
        *method.reach(experiment, sample, rows),
        Decision("time", f"about {_duration(seconds)}", "divide by the number of workers", "--workers, --cluster"),
        Decision("memory", f"about {memory / 1e9:.1f} GB a worker", flag="--max-candidates"),
        Decision("disk", f"up to about {max(disk_bytes(experiment) / 1e9, 0.1):,.1f} GB in --out"),
    ]
