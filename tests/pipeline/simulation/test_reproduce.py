import pandas as pd
import pytest
from scipy import stats

from helpers import computed
from wellspec import RunError
from wellspec._simulation.reproduce import reproduce
from wellspec._simulation.study_cases import StudyRun
from wellspec._simulation.study_figure import figure
from wellspec._simulation.study_results import rate_curves, runs_table, study_table
from wellspec_core import SplitEvidence

pytestmark = pytest.mark.slow


def test_the_additive_study_resumes_and_its_rates_follow_from_its_runs(client, tmp_path, monkeypatch):
    options = {"sizes": "300", "splits": 2, "client": client}
    with monkeypatch.context() as patch:
        patch.setattr("wellspec._simulation.reproduce.run_case", lambda *_: 1 / 0)
        with pytest.raises(RunError, match=r"12 runs failed .*; run again to retry them"):
            reproduce("additive", tmp_path, repetitions="1", **options)
    reproduce("additive", tmp_path, repetitions="1", **options)
    reproduce("additive", tmp_path, repetitions="2", **options)
    assert computed(tmp_path) == {"n = 300": 12}
    runs = pd.read_csv(tmp_path / "runs.csv", keep_default_na=False).query("observed not in (123, 135)")
    truth = {125: {"X1", "X5"}, 145: {"X5"}, 235: {"X3", "X5"}, 245: {"X5"}, 345: {"X5"}}
    true_positives = 0
    for run in runs.itertuples():
        true_positives += len(set(run.estimated_set.split()) & truth.get(run.observed, set()))
    table = pd.read_csv(tmp_path / "table.csv", index_col=0)
    assert table.loc["true positive rate", "value"] == pytest.approx(true_positives / 14)
    assert pd.read_csv(tmp_path / "rates.csv").dropna()["true_positive_rate"].is_monotonic_increasing
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_misposition_falls_with_the_sample_size(client, tmp_path):
    reproduce("location-scale", tmp_path, sizes="100,5000", repetitions="3", splits=1, client=client)
    small, large = pd.read_csv(tmp_path / "table.csv", index_col=0).loc["average misposition", "value"]
    assert large < small / 2


def study_of(selections, alpha_tilde=0.01):
    """The tables of runs in which only the second predictor is well-specified and every fit is rejected."""
    records = []
    for repetition, fits in enumerate(selections):
        evidence = SplitEvidence(n_predictors=2, p_values=[1e-9] * 50, selections=fits, nonpositive_variance=0.0)
        record = StudyRun(100, repetition, "12", gam=False, truth=[False, True], evidence=evidence, misposition=0.1)
        records.append(record)
    rates = rate_curves(records, 0.05, alpha_tilde)
    runs = runs_table(records, 0.05, alpha_tilde)
    return rates, study_table(runs, rates).set_index("measure"), figure(records, runs, rates, alpha_tilde)


@pytest.mark.parametrize(("first_fit", "beats"), [([0], 0), ([0, 1], 1), ([], 1)])
def test_a_tie_with_the_single_split_is_no_win(first_fit, beats):
    _, table, _ = study_of([[first_fit] + [[0]] * 49] * 3)
    assert table.filter(like="several splits beat one", axis=0)["value"].item() == beats


def test_one_repetition_at_any_level_has_its_curve_cross_and_dot():
    rates, _, drawn = study_of([[[0]] * 50], alpha_tilde=0.05)
    assert [len(line.get_xdata()) for line in drawn.axes[0].lines[:3]] == [len(rates) - 1, 1, 1]


def test_standard_errors_are_those_of_a_mean_over_repetitions():
    rates, table, _ = study_of([[[0]] * 50] * 7 + [[[0, 1]] * 50] * 3)
    expected = pytest.approx([0.7, stats.sem([1] * 7 + [0] * 3)])
    assert table.loc["true positive rate", ["value", "standard_error"]].tolist() == expected
    at_default = rates.set_index("alpha_tilde").loc[0.01]
    assert at_default[["true_positive_rate", "true_positive_standard_error"]].tolist() == expected


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--sizes", "1e5"], "--sizes must be whole numbers"),
        (["--regressor", "gam"], "choose from xgboost, splines"),
        (["--repetitions", "0"], "--repetitions must be whole numbers"),
        (["--full", "--repetitions", "5,5"], "each of the 4 sample sizes"),
        (["--sizes", "100,100", "--repetitions", "5,9"], "more than once"),
    ],
)
def test_a_bad_plan_is_refused_before_any_work(refusal, tmp_path, flags, cause):
    assert cause in refusal("reproduce", "additive", "--out", tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()
