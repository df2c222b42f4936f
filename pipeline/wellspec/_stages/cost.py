"""What a screen will cost in disk, time and memory."""

import shutil

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.formats.detect import reading
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec._input.source import Decision
from wellspec._methods.presets import PRESETS, least_detection
from wellspec._methods.transforms import LEAST_MEDIAN_COUNT
from wellspec._storage.store import Matrix
from wellspec.errors import InputError

# Core-seconds per million values or per thousand controls, from the runs in docs/performance.md.
_READ_PER_MILLION = 0.1
_BLANKET_PER_CANDIDATE = {"paper": 1.8e-4, "calibrated": 5e-6}
_PER_TARGET = {"paper": 0.14, "calibrated": 0.06}
_BYTES_PER_CONTROL_VALUE = {"paper": 16, "calibrated": 16}
_WORKER_BYTES = 0.7e9


def _disk_bytes(found: Experiment) -> float:
    """Two compressed copies. Zeros take next to nothing, and counts about a byte."""
    with reading("The input"):
        filled = np.count_nonzero(sample := found.values.sample()) / max(len(sample), 1)
    cells, genes = found.values.shape
    return 2 * cells * genes * (0.05 + filled * (1.2 if found.is_counts else 3.6))


def check_disk(found: Experiment, raw: Matrix) -> None:
    """Refuse at once if the copies of the input cannot fit."""
    if missing := len(raw.missing()):
        needed, free = _disk_bytes(found) * missing / len(raw.pieces), shutil.disk_usage(raw.path).free
        if needed > free:
            raise InputError(
                f"The cache needs about {needed / 1e6:,.0f} MB, but the disk that holds {raw.path.parents[1]} has "
                f"{free / 1e6:,.0f} MB free; free some space or choose another --out."
            )


def expected_cost(found: Experiment, settings: Settings) -> list[Decision]:
    """Rough figures for `wellspec inspect`, from the genes detected in the first cells."""
    values, controls = found.values, int((found.roles == CONTROL).sum())
    cells, genes = values.shape
    least = least_detection(settings)
    with reading("The input"):
        head = next(
            values.pieces([(0, min(max(2**24 // values.shape[1 - values.axis], 1), values.shape[values.axis]))])
        )
    own = found.roles[: len(head)] == CONTROL
    head = head[own] if own.sum() >= 20 else head
    screened = round(genes * np.mean((head != 0).mean(axis=0) >= least))
    deep = round(genes * np.mean(np.median(head, axis=0) >= LEAST_MEDIAN_COUNT))
    verdicts = Decision(
        "verdicts",
        f"possible between about {deep:,} genes; edges of the others will be inconclusive",
        f"a median of at least {LEAST_MEDIAN_COUNT} counts a cell",
    )
    if settings.knockdown_cells_above is not None:
        screened = min(
            screened, int((np.bincount(found.roles[found.roles >= 0]) > settings.knockdown_cells_above).sum())
        )
    screened = min(screened, len(settings.genes or range(genes)))
    candidates, targets = min(screened, settings.max_candidates or screened), len(settings.targets or range(screened))
    per_thousand = (
        screened * candidates * _BLANKET_PER_CANDIDATE[settings.method] + targets * _PER_TARGET[settings.method]
    )
    seconds = 10 + cells * genes / 1e6 * _READ_PER_MILLION + controls / 1000 * per_thousand
    per_value = 4 if settings.max_candidates else _BYTES_PER_CONTROL_VALUE[settings.method]
    memory = _WORKER_BYTES + controls * (screened * per_value + 10_000)
    time = f"{seconds / 3600:,.1f} core-hours" if seconds > 7200 else f"{max(seconds / 60, 1):.0f} core-minute(s)"
    return [
        Decision(
            "genes",
            f"about {screened:,} take part",
            f"detected in at least {100 * least:g}% of a sample of cells",
            "--min-detection",
        ),
        *[verdicts] * (found.is_counts and PRESETS[settings.method].adjusts),
        Decision("time", f"about {time}", "divide by the number of workers", "--workers, --cluster"),
        Decision("memory", f"about {memory / 1e9:.1f} GB a worker", flag="--max-candidates"),
        Decision("disk", f"up to about {max(_disk_bytes(found) / 1e9, 0.1):,.1f} GB in --out"),
    ]
