"""The two methods, as presets of interchangeable parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from wellspec._config.settings import Settings
from wellspec._methods.transforms import DepthAdjusted, LogNormalised, Transform
from wellspec._storage.cells import StoredCells, kept
from wellspec.errors import InputError
from wellspec_core import (
    METHODS,
    NOISE_MODELS,
    Array,
    Candidates,
    Method,
    StepwiseCandidates,
    as_regressor,
    calibrated_global_p,
    single_split_p,
)


@dataclass(frozen=True)
class Preset:
    """`candidates` takes the genes' values, the seed and the number of genes screened."""

    min_detection: float
    adjusts: bool
    transform: type[Transform]
    candidates: Callable[[Array, int, int], Any]
    core: Method
    global_test: Callable[..., float]


PRESETS = {
    "paper": Preset(
        1.0, False, LogNormalised, lambda x, seed, _: Candidates(x, seed), METHODS["paper"], single_split_p
    ),
    "calibrated": Preset(0.05, True, DepthAdjusted, StepwiseCandidates, METHODS["calibrated"], calibrated_global_p),
}


def check_regressor(settings: Settings) -> None:
    """Refuse an unknown regressor before any work."""
    try:
        as_regressor(settings.regressor, None)
    except ValueError as error:
        raise InputError(str(error)) from None


def least_detection(settings: Settings) -> float:
    """The share of controls in which a gene must be detected: the user's choice, or else the method's."""
    return PRESETS[settings.method].min_detection if settings.min_detection is None else settings.min_detection


def transformed(stored: StoredCells, settings: Settings) -> Transform:
    """The method's view of the cells, made once per worker."""
    key = stored, settings.method, settings.seed
    return kept("transform", key, lambda: PRESETS[settings.method].transform(stored.open(), settings.seed))


def arguments_for_tests(transform: Transform, raw: Array, genes: Sequence[int], settings: Settings) -> dict[str, Any]:
    """What a method's tests take, for the last of the genes on the others."""
    values, further = transform.for_tests(raw, genes)
    regressor = as_regressor(settings.regressor, PRESETS[settings.method].core.test_regressor)
    return {
        "x": values[:, :-1],
        "y": values[:, -1],
        "model": NOISE_MODELS[settings.model],
        "regressor": regressor,
    } | further
