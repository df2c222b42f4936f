import numpy as np
import pytest
import xgboost
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import wellspec_core as core
from wellspec_core._noise_models import NOISE_MODELS
from wellspec_core._paper.multisplit import SplitEvidence
from wellspec_core.studies import additive_study, average_misposition, location_scale_study


def one_scales_the_noise(n, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-2, 2, (n, 2))
    return x, np.sin(2 * x[:, 0]) + x[:, 1] + generator.normal(size=n) * 0.2 * np.exp(x[:, 1] / 1.5)


@pytest.mark.parametrize("options", [{}, {"regressor": "splines"}, {"method": "calibrated"}])
def test_only_the_predictor_that_interacts_with_the_noise_fails(options):
    result = core.assess(*one_scales_the_noise(3000), splits=15, **options)
    assert result.p_value < 1e-10
    assert result.well_specified.tolist() == [True, False]
    assert result.verdicts.tolist() == ["well_specified", "not_well_specified"]
    assert result.counts[1] == result.n_fits == 30


@pytest.mark.parametrize("algorithm", [core.in_sample_foci, core.single_split_foci])
@pytest.mark.parametrize("g", ["abs", np.square])
def test_algorithms_1_and_2_falsify_it_too(algorithm, g):
    result = algorithm(*one_scales_the_noise(4000), g=g)
    assert result.selected[0] == 1
    assert not result.well_specified[1]
    assert len(result.rows) == (4000 if algorithm is core.in_sample_foci else 2000)


def test_algorithm_2_is_the_first_fit_of_algorithm_3():
    x, y = additive_study(500, 0)
    for seed in range(4):
        first = core.assess(x, y, splits=1, seed=seed).evidence.selections[0]
        assert core.single_split_foci(x, y, seed=seed).selected.tolist() == first


@pytest.mark.parametrize(
    ("counts", "p_value", "expected"),
    [
        ([22, 19, 41], 1e-27, [True, True, False]),  # the paper's featured target
        ([14, 26, 19, 28], 1e-9, [False] * 4),  # its X5, with an empty set
        ([22, 19, 41], 0.5, [True] * 3),
        ([30, 30], 1e-9, [False] * 2),
        ([0], 1e-9, [False]),
    ],
)
def test_the_decision_rule(counts, p_value, expected):
    selections = [[j for j, count in enumerate(counts) if fit < count] for fit in range(50)]
    result = SplitEvidence(len(counts), [p_value] * 50, selections, 0).decide(0.05, 0.01)
    assert result.well_specified.tolist() == expected


def test_halves_are_boosted_as_by_xgboosts_own_cross_validation():
    x, y = one_scales_the_noise(1000)
    x, y = (((v - v.mean(axis=0)) / v.std(axis=0)).astype(np.float32) for v in (x, y))
    halves = [np.arange(500), np.arange(500, 1000)]
    history = xgboost.cv(
        {"max_depth": 2, "eta": 0.3, "nthread": 1}, xgboost.DMatrix(x, y), 500, folds=[halves, halves[::-1]],
        early_stopping_rounds=3,
    )  # fmt: skip
    predictions, rounds = core.BoostedTrees()._boost_in_step(x, y, halves)
    assert rounds == len(history)
    error = np.mean([np.sqrt(np.mean((y - predictions)[half] ** 2)) for half in halves])
    assert error == pytest.approx(history["test-rmse-mean"].iloc[-1], rel=1e-5)


def test_splines_recover_a_curve_and_keep_a_line_straight():
    generator = np.random.default_rng(0)
    x = generator.uniform(-2, 2, (3000, 3))
    x[:, 2] = x[:, 2] > 0
    truth = np.sin(3 * x[:, 0]) + 2 * x[:, 1] + x[:, 2]
    predict = core.AdditiveSplines().fit(x, truth + generator.normal(0, 0.3, 3000))
    assert np.sqrt(np.mean((predict(x) - truth) ** 2)) < 0.035
    assert np.diff(predict(np.array([[0, 3.0, 0], [0, 4, 0]]))) == pytest.approx(2, abs=0.15)


def test_a_users_estimator_is_used_reproducibly_and_left_unfitted():
    x, y = one_scales_the_noise(400)
    forest = RandomForestRegressor(5, min_samples_leaf=10)
    assert len({core.assess(x, y, splits=1, regressor=forest).p_value for _ in range(2)}) == 1
    assert not hasattr(forest, "estimators_")
    residuals = core.in_sample_foci(x, y, regressor=LinearRegression()).residuals
    np.testing.assert_allclose(residuals, y - LinearRegression().fit(x, y).predict(x), atol=1e-12)


def test_residuals_where_the_implied_variance_is_not_positive():
    found = NOISE_MODELS["location-scale"].residuals(np.array([3.0, 0, 2, -4]), np.ones(4), np.array([5.0, 2, 1, 0]))
    assert found.values.tolist() == [1, -1, 10, -10]
    assert found.undefined.tolist() == [False, False, True, True]


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_the_location_scale_model_absorbs_scaled_noise(method):
    generator = np.random.default_rng(0)
    x = generator.uniform(-2, 2, 4000)
    y = (1.5 + np.sin(x)) * generator.normal(size=4000)
    options = {"method": method, "splits": 3, "regressor": "splines" if method == "paper" else None}
    assert core.assess(x, y, **options).p_value < 1e-20
    scaled = core.assess(x, y, model="location-scale", **options)
    assert scaled.p_value > 1e-3
    assert scaled.nonpositive_variance < 0.01


def test_the_location_scale_studys_true_residual_is_standardised_given_x1():
    x, _, residual = location_scale_study(100_000, 0)
    for part in np.array_split(residual[np.argsort(x[:, 0])], 10):
        assert (part.mean(), part.std()) == pytest.approx((0, 1), abs=0.04)


def test_average_misposition_is_the_papers_sum():
    true, estimated = np.random.default_rng(0).integers(0, 30, (2, 80))
    terms = (true < true[:, None]).sum(axis=1) - (estimated < estimated[:, None]).sum(axis=1)
    assert average_misposition(true, estimated) == pytest.approx(np.abs(terms).sum() / 80**2)


def test_mann_whitney_is_scipys():
    generator = np.random.default_rng(0)
    for size, rate in (3, 2), (40, 0.3), (500, 2.5), (200, 1):
        knockdown, controls = generator.poisson(rate, size), generator.poisson(1, 900)
        expected = stats.mannwhitneyu(knockdown, controls, method="asymptotic").pvalue
        assert core.mann_whitney(knockdown, controls) == pytest.approx(expected, rel=1e-9, abs=0)
    assert np.isnan(core.mann_whitney([0, 0], [0, 0, 0]))


def test_strata_keep_an_uneven_batch_from_looking_like_an_effect():
    generator = np.random.default_rng(0)
    strata = generator.random(100) < 0.8, generator.random(600) < 0.3
    draws = [[generator.poisson(1 + 3 * batch) for batch in strata] for _ in range(300)]
    assert core.mann_whitney(*draws[0]) < 1e-6
    assert stats.kstest([core.mann_whitney(*draw, strata=strata) for draw in draws], "uniform").pvalue > 0.01
    assert core.mann_whitney(draws[0][0] + 2, draws[0][1], strata=strata) < 1e-6


def test_relative_bias():
    assert core.relative_bias([1, 2], [3, 1], [4, 6]) == pytest.approx(0.1)
    assert np.isnan(core.relative_bias([1, 2], [3, 1], [-4, 4]))


def test_location_scale_residuals_do_not_depend_on_the_targets_origin():
    x, y = one_scales_the_noise(1000)
    near, far = (core.single_split_foci(x, y + shift, model="location-scale").residuals for shift in (0, 64))
    np.testing.assert_allclose(far, near, rtol=1e-3, atol=1e-4)


def test_a_linear_fit_gives_the_papers_location_scale_residuals():
    x, y = one_scales_the_noise(400)
    x, y = x[:, 1:], np.sin(y) + 3
    mean, square = (LinearRegression().fit(x, moment).predict(x) for moment in (y, y**2))
    found = core.in_sample_foci(x, y, model="location-scale", regressor=LinearRegression())
    variance = square - mean**2
    defined = variance > 0
    assert defined.mean() > 0.5
    np.testing.assert_allclose(found.residuals[defined], (y - mean)[defined] / np.sqrt(variance[defined]), atol=1e-9)


def test_algorithm_1_refuses_a_fit_that_leaves_no_residual():
    with pytest.raises(ValueError, match="passes through every row"):
        core.in_sample_foci(*one_scales_the_noise(200), regressor=DecisionTreeRegressor())


def test_the_steps_of_a_users_pipeline_are_seeded():
    x, y = one_scales_the_noise(200)
    pipeline = make_pipeline(StandardScaler(), RandomForestRegressor(3))
    np.testing.assert_array_equal(*(core.single_split_foci(x, y, regressor=pipeline).residuals for _ in range(2)))


def test_an_estimator_must_predict_every_row():
    class OneNumber(LinearRegression):
        def predict(self, x):
            return np.zeros(1)

    with pytest.raises(ValueError, match="one value for each"):
        core.assess(*one_scales_the_noise(200), regressor=OneNumber())
