import pandas as pd
import pytest

from helpers import computed
from wellspec._reproduce import reproduce


def test_the_additive_study_resumes_and_its_rates_follow_from_its_runs(client, tmp_path):
    options = {"sizes": "300", "splits": 2, "client": client}
    reproduce("additive", tmp_path, repetitions="1", **options)
    reproduce("additive", tmp_path, repetitions="2", **options)
    assert computed(tmp_path) == {"n = 300": 12}
    runs = pd.read_csv(tmp_path / "runs.csv", keep_default_na=False).query("observed not in (123, 135)")
    truth = {125: {"X1", "X5"}, 145: {"X5"}, 235: {"X3", "X5"}, 245: {"X5"}, 345: {"X5"}}
    found = sum(len(set(run.estimated_set.split()) & truth.get(run.observed, set())) for run in runs.itertuples())
    assert pd.read_csv(tmp_path / "table.csv", index_col=0).loc["true positive rate", "value"] == pytest.approx(
        found / 14
    )
    assert pd.read_csv(tmp_path / "rates.csv").dropna()["true_positive_rate"].is_monotonic_increasing
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_misposition_falls_with_the_sample_size(client, tmp_path):
    reproduce("location-scale", tmp_path, sizes="100,5000", repetitions="3", splits=1, client=client)
    small, large = pd.read_csv(tmp_path / "table.csv", index_col=0).loc["average misposition", "value"]
    assert large < small / 2
