import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import wellspec_core as core

GENERATOR = np.random.default_rng(0)
X, NOISE = GENERATOR.uniform(-2, 2, (6000, 2)), GENERATOR.normal(size=6000)


def additive(x):
    return np.sin(2 * x[:, 0]) + x[:, 1] + NOISE * 0.2 * np.exp(x[:, 1] / 1.5)


def scaled(x):
    return np.sin(x[:, 0]) + x[:, 1] + NOISE * (1 + 0.4 * x[:, 0])


@pytest.fixture(scope="module", params=["xgboost", "splines"])
def fitted(request):
    y = additive(X)
    return core.fit_target(X, y, regressor=request.param, assessment=core.assess(X, y, splits=10, regressor="splines"))


def test_additive_counterfactuals_match_the_truth(fitted):
    found = fitted.counterfactual({0: 0.7})
    truth = additive(np.column_stack([np.full(6000, 0.7), X[:, 1]]))
    assert np.abs(found.values - truth).mean() < 0.1 * np.abs(additive(X) - truth).mean()
    assert found.outside_support.mean() < 0.03
    np.testing.assert_allclose(fitted.counterfactual({0: X[:, 0]}).values, additive(X), atol=1e-12)


def test_effects_match_the_truth(fitted):
    curve = fitted.effect_curve(0)
    truth = np.sin(2 * curve.grid) + X[:, 1].mean()
    assert np.abs(curve.mean - truth).mean() < 0.1 * truth.std()
    assert fitted.effect(1) == pytest.approx(3.2 / additive(X).std(), rel=0.05)


def test_a_falsified_predictor_is_refused_unless_the_caller_insists(fitted):
    for call in lambda **o: fitted.counterfactual({1: 0}, **o), lambda **o: fitted.effect_curve(1, **o):
        with pytest.raises(ValueError, match="not well-specified"):
            call()
        assert call(insist=True).outside_support.mean() < 0.03


def test_values_outside_the_support_are_flagged(fitted):
    assert fitted.counterfactual({0: 2.5}).outside_support.all()
    assert fitted.effect_curve(0, grid=[-3, 0]).outside_support.tolist() == [True, False]


def test_support_is_joint():
    x = np.column_stack([X[:, 0], X[:, 0] + X[:, 1] / 10])
    fitted = core.fit_target(x, additive(X), method="calibrated")
    assert fitted.outside_support(np.array([[1.5, -1.5], [1.5, 1.5]])).tolist() == [True, False]
    curve = fitted.effect_curve(0, grid=[1.5], insist=True)
    assert curve.outside_support.all()
    assert curve.share_outside == pytest.approx(np.mean(np.abs(x[:, 1] - 1.5) > 0.2), abs=0.02)


def test_a_gap_in_a_single_predictor_is_outside_the_support():
    x = X[:, 0] + 3 * np.sign(X[:, 0])
    fitted = core.fit_target(x, x**2 + NOISE, method="calibrated")
    assert fitted.outside_support([0, 4]).tolist() == [True, False]


def test_location_scale_counterfactuals_rescale_the_noise():
    truth = scaled(np.column_stack([np.full(6000, 1.5), X[:, 1]]))
    errors = {}
    for model in "additive", "location-scale":
        fitted = core.fit_target(X, scaled(X), method="calibrated", model=model)
        errors[model] = np.nanmedian(np.abs(fitted.counterfactual({0: 1.5}, insist=True).values - truth))
    assert errors["location-scale"] < 0.08 < 0.2 < errors["additive"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("method", "mean"), [("paper", np.zeros_like), ("calibrated", np.sin)])
def test_a_steep_scale_is_followed(method, mean, seed):
    """Each regressor gets a mean that it can fit, so that the error is the scale's."""

    def steep(x):
        return mean(x[:, 0]) + 0.3 * np.exp(x.sum(axis=1) / 2) * NOISE

    x = np.random.default_rng(seed + 1).normal(size=X.shape)
    assessment = core.assess(x, steep(x), method="calibrated", model="location-scale", splits=1)
    found = core.fit_target(x, steep(x), method=method, assessment=assessment).counterfactual({0: 1}, insist=True)
    truth, unscaled = steep(x * [0, 1] + [1, 0]), steep(x) + mean(1.0) - mean(x[:, 0])
    assert np.abs(found.values - truth).mean() < 0.5 * np.abs(unscaled - truth).mean()


def test_verdicts_for_one_model_do_not_unlock_the_other():
    assessment = core.assess(X, scaled(X), method="calibrated", model="location-scale", splits=1)
    with pytest.raises(ValueError, match="for the location-scale model"):
        core.fit_target(X, scaled(X), model="additive", assessment=assessment)


def test_new_rows_and_predictors_are_checked_against_the_fit():
    table = pd.DataFrame(X[:500], columns=["a", "b"])
    fitted = core.fit_target(table, additive(X)[:500], method="calibrated")
    np.testing.assert_array_equal(fitted.predict(table), fitted.predict(X[:500].tolist()))
    for call in fitted.predict, fitted.outside_support:
        for rows in table[["b", "a"]], X[:, :1]:
            with pytest.raises(ValueError, match="columns"):
                call(rows)
    for predictor in True, "a", 2, 1.0:
        with pytest.raises(ValueError, match="no predictor"):
            fitted.effect(predictor)


def test_the_fit_and_the_callers_arrays_leave_each_other_alone():
    x, y = X[:500].copy(), X[:500].sum(axis=1) + NOISE[:500]
    fitted = core.fit_target(x, y, method="calibrated", regressor=LinearRegression(copy_X=False))
    np.testing.assert_array_equal(x, X[:500])
    x[:, 0] = 1.5
    expected = y + LinearRegression().fit(X[:500], y).coef_[0] * (1.5 - X[:500, 0])
    np.testing.assert_allclose(fitted.counterfactual({0: 1.5}, insist=True).values, expected)
