import numpy as np
import pytest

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


def test_location_scale_counterfactuals_rescale_the_noise():
    truth = scaled(np.column_stack([np.full(6000, 1.5), X[:, 1]]))
    errors = {}
    for model in "additive", "location-scale":
        fitted = core.fit_target(X, scaled(X), method="calibrated", model=model)
        errors[model] = np.nanmedian(np.abs(fitted.counterfactual({0: 1.5}, insist=True).values - truth))
    assert errors["location-scale"] < 0.08 < 0.2 < errors["additive"]
