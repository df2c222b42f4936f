"""Agreement with R's FOCI and dHSIC packages, and with the paper's Table 1."""

import json
from pathlib import Path

import numpy as np
import pytest

import wellspec_core as core

FOLDER = Path(__file__).parents[2] / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
each_table = pytest.mark.parametrize("name", EXPECTED["tables"])


def table(name):
    values = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1)
    return values[:, 0], values[:, 1:], EXPECTED["tables"][name]


@each_table
def test_codec(name):
    y, x, expected = table(name)
    assert core.codec(y, x) == pytest.approx(expected["codec_y_x"], abs=1e-9)
    assert core.codec(y, x[:, 0]) == pytest.approx(expected["codec_y_x0"], abs=1e-9)
    assert core.codec(y, x[:, 1], x[:, 0]) == pytest.approx(expected["codec_y_x1_given_x0"], abs=1e-9)


@each_table
def test_foci(name):
    y, x, expected = table(name)
    result = core.foci(y, x)
    assert result.selected.tolist() == expected["foci_selected"]
    np.testing.assert_allclose(result.scores, expected["foci_scores"], rtol=0, atol=1e-9)


@each_table
def test_hsic(name):
    y, x, expected = table(name)
    given = expected["hsic_bandwidths"] if expected["hsic_bandwidths_given"] else None
    for result in core.hsic_test(y, x, bandwidths=given), core.hsic_test(x, y, bandwidths=given and given[::-1]):
        assert sorted(result.bandwidths) == pytest.approx(sorted(expected["hsic_bandwidths"]), rel=1e-10)
        assert result.statistic == pytest.approx(expected["hsic_statistic"], rel=1e-4)
        log_p = np.log(expected["hsic_p_value"])
        assert abs(np.log(result.p_value) - log_p) <= 1e-3 * (1 + abs(log_p))


@pytest.mark.parametrize("case", EXPECTED["aggregation"])
def test_aggregation(case):
    assert core.aggregate_p_values(case["p_values"]) == pytest.approx(case["combined"], rel=1e-9, abs=0)


@pytest.mark.parametrize("row", EXPECTED["paper_table_1"].values())
def test_table_1(row):
    p_values = core.proportion_test(row["counts"], row["fits"])
    assert [None if np.isnan(p) else float(f"{p:.1e}") for p in p_values] == row["proportion_p"]
