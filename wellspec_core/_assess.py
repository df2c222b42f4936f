"""`assess`: one target's verdicts by either method."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._arguments import LEAST_ROWS, as_noise_model, as_regressor, named
from wellspec_core._calibrated.method import Calibrated
from wellspec_core._checks import Array, as_matrix, as_vector, check_rows, check_varies, regression_inputs
from wellspec_core._method import Expression, FitOptions, Method, Sample, target_seed
from wellspec_core._paper.multisplit import Paper
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.programs import Programs
from wellspec_core._verdicts import Assessment

METHODS: dict[str, Method] = {method.name: method for method in (Paper(), Calibrated())}


def _refuse_foreign(method: Method, **arguments: object) -> None:
    for name in method.foreign_arguments:
        if arguments[name] is not None and arguments[name] is not False:
            takers = [other.name for other in METHODS.values() if name not in other.foreign_arguments]
            raise ValueError(f"{name} applies to method={takers[0]!r} only; leave it out.")


def _checked_covariates(covariates: Covariates | None, y: Array) -> Covariates:
    if covariates is None:
        return Covariates.none(len(y))
    if not isinstance(covariates, Covariates):
        raise ValueError("covariates must come from wellspec_core.Covariates.of(depth=..., factors=...).")
    check_rows(LEAST_ROWS, y=y, covariates=covariates.depth)
    return covariates


def _checked_totals(totals: ArrayLike | None, y: Array) -> Array | None:
    if totals is None:
        return None
    checked = as_vector(totals, "totals")
    check_rows(LEAST_ROWS, y=y, totals=checked)
    if checked.min() <= 0:
        raise ValueError("totals must be positive; leave out the cells that have no counts.")
    return checked


def _checked_programs(programs: ArrayLike | Programs | None, y: Array) -> Programs | None:
    if programs is None:
        return None
    if not isinstance(programs, Programs):
        scores = as_matrix(programs, "programs")
        programs = Programs(scores, reliabilities=np.ones(scores.shape[1]))
    check_rows(LEAST_ROWS, y=y, programs=programs.scores)
    return programs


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
    covariates: Covariates | None = None,
    counts: bool = False,
    totals: ArrayLike | None = None,
    programs: ArrayLike | Programs | None = None,
    search: bool = False,
    names: Sequence[str] | None = None,
) -> Assessment:
    """Judge which columns of `x` are causally well-specified in the regression of `y` on all of them.

    A pass is a failure to falsify, and says nothing of the effect's size: an irrelevant predictor passes.

    Parameters
    ----------
    x, y
        Predictors and target. They are taken as they are, unless `covariates` or `counts` is given.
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
    covariates
        "calibrated": the log depth, batches and the like. The values are then treated as the screen treats gene
        expression: their ties are spread out, and they are adjusted for these.
    counts
        "calibrated": the values are counts, and the model is for their hidden log rates.
    totals
        "calibrated": each cell's total count. A gene that dominates it gets no verdict.
    programs
        "calibrated": the scores of shared programs, cells by programs, estimated from other genes than these.
    search
        "calibrated": judge each predictor in the subset of them that the screen would choose.
    names
        Of the columns of `x` and then of `y`, for the reasons. Random draws then follow the names, as in the screen.

    Returns
    -------
    p_value, model_p
        The global test; `model_p` repeats it per predictor.
    counts, n_fits
        In how many of the `n_fits` half samples the residual was found to depend on each predictor.
    well_specified
        True for the predictors that the data do not falsify, those that could not be tested included. For the calls,
        read `verdicts`.
    verdicts, reasons
        As in edges.csv: "calibrated" calls a pass that means nothing "inconclusive", and says why.
    reason_codes, subsets_tried
        The reasons as codes, and how many subsets the search tested.
    proportion_p
        "paper": the proportion test, where it was run.
    predictor_p, direction_p, direction
        "calibrated": each predictor's own test, that of its reversed direction, and the evidence between the two
        from 0 (reversed) to 1, which is 0.5 unless one is clear. For expression, the reversed direction gets the
        plausible scale that suits it best.
    program_share, support
        "calibrated": the share of each association that the programs explain, and the evidence from 0 to 1 that the
        edge is real and points this way.
    nonpositive_variance
        Location-scale: the share of residuals whose implied variance was not positive.
    evidence
        `evidence.decide(alpha, alpha_tilde)` gives the assessment at other levels with no new fit.

    Examples
    --------
    A cause passes, and its effect does not pass for a cause.

    >>> generator = np.random.default_rng(0)
    >>> cause = generator.uniform(-2, 2, 1000)
    >>> effect = np.tanh(2 * cause) + generator.uniform(-0.5, 0.5, 1000)
    >>> wellspec_core.assess(cause, effect, method="calibrated", splits=1).verdicts.tolist()
    ['well_specified']
    >>> wellspec_core.assess(effect, cause, method="calibrated", splits=1).verdicts.tolist()
    ['not_well_specified']
    """
    chosen = named(METHODS, method, "method")
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    check_varies(predictors, "x")
    if not isinstance(splits, numbers.Integral) or splits < 1:
        raise ValueError("splits must be a whole number of at least 1.")
    if not (0 < alpha < 1 and 0 < alpha_tilde < 1):
        raise ValueError("alpha and alpha_tilde must lie strictly between 0 and 1.")
    _refuse_foreign(chosen, g=g, covariates=covariates, counts=counts, totals=totals, programs=programs, search=search)
    if counts and min(predictors.min(), response.min()) < 0:
        raise ValueError("x and y include negative numbers, so they are not counts; leave out counts=True.")

    if names is None:
        fit_seed = seed
        names = [*(f"x{column}" for column in range(predictors.shape[1])), "y"]
    elif len(names) == predictors.shape[1] + 1:
        names = [str(name) for name in names]
        fit_seed = target_seed(seed, names[-1])
    else:
        raise ValueError(f"names must name the {predictors.shape[1]} columns of x and then y.")

    expression = None
    if counts or covariates is not None or totals is not None or programs is not None:
        checked_covariates = _checked_covariates(covariates, response)
        checked_totals = _checked_totals(totals, response)
        expression = Expression(
            names, checked_covariates, counts, checked_totals, seed, _checked_programs(programs, response)
        )
    options = FitOptions(as_noise_model(model, g=g), as_regressor(regressor, None), splits, fit_seed, search)
    evidence = chosen.gather(Sample(predictors, response, expression), options)
    return evidence.decide(alpha, alpha_tilde)
