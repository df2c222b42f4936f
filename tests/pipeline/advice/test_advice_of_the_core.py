"""The advice in the errors of `wellspec_core`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import wellspec_core as core

_DRAWS = np.random.default_rng(0)
X = _DRAWS.uniform(-2, 2, (60, 1))
Y = X[:, 0] ** 2 + _DRAWS.uniform(-0.5, 0.5, 60)
DEPTH = np.arange(60.0)  # The first cell has no counts.
assess = partial(core.assess, splits=1, regressor="splines")
calibrated = partial(core.assess, splits=1, method="calibrated")


@cache
def fitted():
    return core.fit_target(pd.DataFrame(X, columns=["a"]), Y, assessment=assess(X, Y), regressor="splines")


def redrawn(expression):
    return core.without_edges(core.Sample(X, Y, expression), np.random.default_rng(0))


class Memoriser:
    """Passes through every row that it has seen."""

    def fit(self, x, y):
        self.x, self.y = x, y
        return self

    def predict(self, x):
        return self.y[np.abs(x - self.x.T).argmin(axis=1)]


@dataclass(frozen=True)
class Call:
    """`followed` returns something of that `length`."""

    refused: Callable
    says: str
    followed: Callable
    length: int = 1


CALLS = {
    "a misspelt method": Call(
        lambda: assess(X, Y, method="Paper"),
        "choose from paper, calibrated",
        lambda: assess(X, Y, method="paper").verdicts,
    ),
    "another method's argument": Call(
        lambda: calibrated(X, Y, g="abs"), "g applies .* leave it out", lambda: calibrated(X, Y).verdicts
    ),
    "negative counts": Call(
        lambda: calibrated(X, Y, counts=True), "leave out counts=True", lambda: calibrated(X, Y).verdicts
    ),
    "bare covariates": Call(
        lambda: calibrated(X, Y, covariates=DEPTH + 1),
        re.escape("wellspec_core.Covariates.of(depth=..., factors=...)"),
        lambda: calibrated(X, Y, covariates=core.Covariates.of(depth=DEPTH + 1, factors=[DEPTH % 2])).verdicts,
    ),
    "a total of 0": Call(
        lambda: calibrated(X, Y, totals=DEPTH),
        "leave out the cells that have no counts",
        lambda: calibrated(X[1:], Y[1:], totals=DEPTH[1:]).verdicts,
    ),
    "a depth of 0": Call(
        lambda: core.Covariates.of(depth=DEPTH),
        "leave out the cells that have no counts",
        lambda: core.Covariates.of(depth=DEPTH[1:]).depth,
        59,
    ),
    "no covariate": Call(
        core.Covariates.of,
        "Give a depth, a factor or a continuous",
        lambda: core.Covariates.of(continuous=[Y]).depth,
        60,
    ),
    "too few names": Call(
        lambda: assess(X, Y, names=["a"]), "1 columns of x and then y", lambda: assess(X, Y, names=["a", "b"]).verdicts
    ),
    "a gap": Call(
        lambda: assess(X, np.append(np.nan, Y[1:])),
        "remove or impute those rows",
        lambda: assess(X[1:], Y[1:]).verdicts,
    ),
    "a fit through every row": Call(
        lambda: core.in_sample_foci(X, Y, regressor=Memoriser()),
        "use single_split_foci",
        lambda: core.single_split_foci(X, Y, regressor=Memoriser()).residuals,
        30,
    ),
    "another model than was assessed": Call(
        lambda: core.fit_target(X, Y, assessment=fitted().assessment, model="location-scale"),
        "leave model out",
        lambda: core.fit_target(X, Y, assessment=fitted().assessment, regressor="splines").predict(X),
        60,
    ),
    "a sample of no genes": Call(
        lambda: redrawn(None),
        "give it an Expression",
        lambda: redrawn(core.Expression(["a", "b"], core.Covariates.none(60), is_counts=False, totals=None, seed=0)).y,
        60,
    ),
    "a predictor by name": Call(lambda: fitted().effect("a"), "column index below 1", lambda: [fitted().effect(0)]),
    "other columns": Call(
        lambda: fitted().predict(pd.DataFrame({"b": [1]})),
        re.escape("in their order: ['a']"),
        lambda: fitted().predict(pd.DataFrame({"a": [1]})),
    ),
    "two values": Call(
        lambda: fitted().counterfactual({0: [1, 2]}, insist=True),
        "one value or 60",
        lambda: fitted().counterfactual({0: np.ones(60)}, insist=True).values,
        60,
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_cores_advice_works(call):
    with pytest.raises(ValueError, match=call.says):
        call.refused()
    assert len(call.followed()) == call.length
