"""The check of the well-specified calls against the screen's own knockdowns."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wellspec
from wellspec._results.report import render_report
from wellspec._results.track_record import is_recommended, track_record


def calls(confirmed, contradicted, unsettled=1):
    knockdown = ["confirmed"] * confirmed + ["contradicted"] * contradicted + ["undecided"] * unsettled
    names = [f"G{number}" for number in range(len(knockdown))]
    columns = {"target": "T", "verdict": "well_specified", "knockdown_verdict": knockdown, "reverse_p": np.nan}
    return pd.DataFrame({"predictor": names} | columns)


@pytest.mark.parametrize(("confirmed", "contradicted"), [(0, 0), (0, 4), (4, 0), (0, 5), (2, 4), (3, 12), (9, 1)])
def test_it_fails_only_if_clearly_under_half_are_confirmed(confirmed, contradicted):
    settled, passed = confirmed + contradicted, None
    if settled >= 5:
        passed = bool(stats.binomtest(confirmed, settled, alternative="less").pvalue > 0.05)
    edges = calls(confirmed, contradicted)
    assert track_record(edges) == {"confirmed": confirmed, "contradicted": contradicted, "passed": passed}
    assert is_recommended(edges).any() == (passed is not False)


def test_an_edge_whose_reverse_is_confirmed_is_not_recommended():
    edges = calls(0, 0, unsettled=3).assign(reverse_p=[1e-9, 1e-9, 0.5])
    reverse = {"predictor": "T", "target": "G0", "verdict": "inconclusive", "knockdown_verdict": "confirmed"}
    edges.loc[3] = reverse | {"reverse_p": 0.5}
    assert is_recommended(edges).tolist() == [False, False, True, False]


def with_calls(finished, folder, knockdown_verdicts):
    """The finished run as an older release would have left it, had its first edges those verdicts."""
    shutil.copytree(finished, folder)
    edges = pd.read_csv(folder / "edges.csv").assign(verdict="inconclusive", reverse_p=np.nan)
    edges[["knockdown_verdict", "knockdown_reason_code"]] = ""
    rows = edges.index[: len(knockdown_verdicts)]
    edges.loc[rows, ["verdict", "reason_code"]] = "well_specified", None
    edges.loc[rows, "knockdown_verdict"] = knockdown_verdicts
    edges.astype({"selected_count": "Int64", "subsets_tried": "Int64"}).to_csv(folder / "edges.csv", index=False)
    summary = json.loads((folder / "summary.json").read_text())
    summary["verdicts"]["well_specified"] = len(rows)
    del summary["track_record"]
    (folder / "summary.json").write_text(json.dumps(summary))
    return wellspec.load(folder)


def test_a_failure_is_said_first_and_no_experiment_is_recommended(finished, tmp_path):
    result = with_calls(finished, tmp_path / "out", ["contradicted"] * 6 + [""] * 2)
    text, page = " ".join(repr(result).split()), render_report(result)
    assert text.startswith("The track record FAILED: this screen's own knockdowns contradict 6")
    assert page.index("The track record FAILED") < page.index('id="screened"')
    assert "Well-specified, but the track record failed (2)" in text
    assert (result.summary["evidence"]["to_test"]["count"], result.summary["best_edges"]) == (0, [])
    for words in "to do next", "to test next":
        assert words not in text
        assert words not in page.partition("<script")[0]


def test_calls_that_no_knockdown_settles_are_said_to_be_unchecked(finished, tmp_path):
    result = with_calls(finished, tmp_path / "out", ["contradicted", "", ""])
    assert result.summary["track_record"]["passed"] is None
    assert "the calls are unchecked" in " ".join(repr(result).split())
