"""The entry points that put the parts together: `assess`, and the paper's Algorithms 1 and 2."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._calibrated.evidence import CalibratedEvidence, calibrated_evidence
from wellspec_core._checks import Array, check_varies, regression_inputs
from wellspec_core._noise_models import NOISE_MODELS, NoiseModel
from wellspec_core._paper.multisplit import SplitEvidence, dependent_predictors, split_evidence, split_residuals
from wellspec_core._random import derive_seed
from wellspec_core._regression.boosting import BoostedTrees
from wellspec_core._regression.regressor import EstimatorRegressor, Regressor
from wellspec_core._regression.splines import AdditiveSplines
from wellspec_core._verdicts import Assessment, Evidence

LEAST_ROWS = 20
_T = TypeVar("_T")
_REGRESSORS: dict[str, Regressor] = {"xgboost": BoostedTrees(), "splines": AdditiveSplines()}
_TRANSFORMS: dict[str, Callable[[Array], Array]] = {"abs": np.abs, "identity": np.positive}


@dataclass(frozen=True)
class Method:
    """A preset: how evidence is gathered, the type that holds it and its decision rule, and the regressors."""

    gather: Callable[..., Evidence]
    evidence_type: Callable[..., Evidence]
    test_regressor: Regressor | None  # None: the splines that the conditional test builds anyway
    effect_regressor: Regressor


METHODS = {
    "paper": Method(split_evidence, SplitEvidence, BoostedTrees(), BoostedTrees()),
    "calibrated": Method(calibrated_evidence, CalibratedEvidence, None, AdditiveSplines(interactions=True)),
}


def named(options: Mapping[str, _T], name: str, what: str) -> _T:
    """Look a part up by name."""
    if name not in options:
        raise ValueError(f"Unknown {what} {name!r}; choose from {', '.join(options)}.")
    return options[name]


def as_regressor(regressor: Any, default: _T) -> Regressor | _T:
    """A regressor from a name, an instance or a scikit-learn style estimator."""
    if regressor is None:
        return default
    if isinstance(regressor, str):
        return named(_REGRESSORS, regressor, "regressor")
    return regressor if isinstance(regressor, Regressor) else EstimatorRegressor(regressor)


def _noise_model(model: str, g: str | Callable[[Array], Array] | None) -> NoiseModel:
    chosen = named(NOISE_MODELS, model, "model")
    return chosen if g is None else replace(chosen, g=g if callable(g) else named(_TRANSFORMS, g, "g"))


def assess(
    x: ArrayLike,
    y: ArrayLike,
    *,
    method: str = "paper",
    model: str = "additive",
    splits: int = 25,
    seed: int = 0,
    alpha: float = 0.05,
    alpha_tilde: float = 0.01,
    regressor: Any = None,
    g: str | Callable[[Array], Array] | None = None,
) -> Assessment:
    """Judge which columns of `x` are causally well-specified in the regression of `y` on all of them.

    A pass is a failure to falsify, and says nothing of the effect's size: an irrelevant predictor passes.

    Parameters
    ----------
    x, y
        Predictors and target, taken as they are.
    method
        "paper" is the paper's Algorithm 3; "calibrated" holds its level and also tests the reversed direction.
    model
        "additive" or "location-scale".
    splits
        How many times the rows are halved.
    seed
        For the splits and ties.
    alpha, alpha_tilde
        The levels of the global test and of the tests per predictor.
    regressor
        "xgboost", "splines", `BoostedTrees(depth=...)` or a scikit-learn style estimator. By default the method's own;
        "calibrated" holds its level only with that.
    g
        "abs", "identity" or a function, applied to residuals before FOCI; "paper" only. By default "abs" for the
        additive model and "identity" for location-scale.

    Returns
    -------
    p_value, model_p
        The global test; `model_p` repeats it per predictor.
    counts, n_fits
        In how many of the `n_fits` half samples the residual was found to depend on each predictor.
    well_specified
        True for the predictors that the data do not falsify.
    verdicts, reasons
        As in edges.csv: "calibrated" calls a pass that means nothing "inconclusive", and says why.
    proportion_p
        "paper": the proportion test, where it was run.
    predictor_p, direction_p, direction
        "calibrated": each predictor's own test, that of its reversed direction, and the evidence between the two
        from 0 (reversed) to 1.
    nonpositive_variance
        Location-scale: the share of residuals whose implied variance was not positive.
    evidence
        `evidence.decide(alpha, alpha_tilde)` gives the assessment at other levels with no new fit.
    """
    preset = named(METHODS, method, "method")
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    check_varies(predictors, "x")
    if not isinstance(splits, numbers.Integral) or splits < 1:
        raise ValueError("splits must be a whole number of at least 1.")
    if not (0 < alpha < 1 and 0 < alpha_tilde < 1):
        raise ValueError("alpha and alpha_tilde must lie strictly between 0 and 1.")
    if g is not None and method != "paper":
        raise ValueError("g applies to method='paper' only; leave it out.")
    chosen = as_regressor(regressor, preset.test_regressor)
    evidence = preset.gather(
        predictors, response, model=_noise_model(model, g), regressor=chosen, splits=splits, seed=seed
    )
    return evidence.decide(alpha, alpha_tilde)


@dataclass(frozen=True)
class Selection:
    """`selected` lists the falsified predictors and `well_specified` marks the rest. `residuals` are for `rows`."""

    selected: Array
    well_specified: Array
    rows: Array
    residuals: Array


def _selection(x: Array, rows: Array, residuals: Array, model: NoiseModel, seed: int) -> Selection:
    selected = np.array(dependent_predictors(x[rows], residuals, model.g, derive_seed(seed, "fit", 0, 0)), np.intp)
    return Selection(selected, ~np.isin(np.arange(x.shape[1]), selected), rows, residuals)


def in_sample_foci(
    x: ArrayLike,
    y: ArrayLike,
    *,
    model: str = "additive",
    regressor: Any = None,
    g: str | Callable[[Array], Array] | None = None,
    seed: int = 0,
) -> Selection:
    """The paper's Algorithm 1: fit on all rows, then FOCI on g of their residuals. Options are those of `assess`.

    Returns
    -------
    selected, well_specified
        The indices of the falsified predictors, and a mask of the others.
    rows, residuals
        The rows tested and their residuals.
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    check_varies(predictors, "x")
    noise, chosen = _noise_model(model, g), as_regressor(regressor, BoostedTrees())
    moments = noise.moments(response, lambda values: chosen.fit(predictors, values, seed)(predictors))
    if np.ptp(response - moments[0]) <= 1e-9 * np.ptp(response):
        raise ValueError("The fit passes through every row, which leaves no residual to test; use single_split_foci.")
    return _selection(predictors, np.arange(len(response)), noise.residuals(response, *moments).values, noise, seed)


def single_split_foci(
    x: ArrayLike,
    y: ArrayLike,
    *,
    model: str = "additive",
    regressor: Any = None,
    g: str | Callable[[Array], Array] | None = None,
    seed: int = 0,
) -> Selection:
    """The paper's Algorithm 2: fit on one half, then FOCI on the other. It is the first fit of `assess`.

    Returns
    -------
    The fields of `in_sample_foci`.
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    check_varies(predictors, "x")
    noise = _noise_model(model, g)
    rows, residuals = split_residuals(predictors, response, noise, as_regressor(regressor, BoostedTrees()), seed, 0)[0]
    return _selection(predictors, rows, residuals.values, noise, seed)
