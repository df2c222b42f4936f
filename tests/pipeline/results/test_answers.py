import re
from copy import deepcopy
from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest

from wellspec._results.answers.questions import five_answers
from wellspec._results.answers.remedies import knockdown_points
from wellspec_core import KnockdownReason, ReasonCode

pytestmark = pytest.mark.slow


def answers(result):
    """The printed text of each numbered answer, on one line."""
    numbered = re.findall(r"^(\d)\. (.*?)\n\n", repr(result), re.MULTILINE | re.DOTALL)
    assert [number for number, _ in numbered] == list("12345")
    return [" ".join(text.split()) for _, text in numbered]


def test_the_answers_count_what_the_tables_hold(realistic):
    edges, worked = realistic.edges, realistic.perturbations["worked"]
    confirmed = edges["knockdown_verdict"] == "confirmed"
    contradicted = edges["knockdown_verdict"] == "contradicted"
    unsettled = edges[~confirmed & ~contradicted]
    to_test = (unsettled["verdict"] == "well_specified").sum()
    from_programs = (unsettled["reason"] == "shared programs explain it").sum()
    trust, readable, misleading, _, undecided = answers(realistic)
    assert f"{worked.sum()} of {worked.count()} lowered their own gene" in trust
    assert f"{confirmed.sum()} confirmed by a knockdown; {to_test} well-specified" in readable
    assert "total effect" in readable
    assert f"Contradicted by a knockdown ({contradicted.sum()})" in misleading
    assert f"Explained by shared programs ({from_programs})" in misleading
    assert f"{(unsettled['verdict'] == 'inconclusive').sum() - from_programs} of {len(edges)} edges" in undecided
    assert sum(group["count"] for group in realistic.summary["evidence"].values()) == len(edges)
    assert "Featured" not in repr(realistic)


def test_a_failed_check_is_in_the_first_headline(realistic):
    summary = deepcopy(realistic.summary)
    summary["sham_check"]["passed"] = False
    assert "a check FAILED" in answers(replace(realistic, summary=summary))[0]


def test_every_reason_for_an_undecided_edge_has_its_words(realistic):
    summary = deepcopy(realistic.summary)
    undecided = set(KnockdownReason) - {KnockdownReason.NO_EFFECT, KnockdownReason.OPPOSITE_EFFECT}
    summary["undecided"]["by_reason"] = {code.value: 1 for code in ReasonCode}
    summary["undecided"]["by_knockdown_reason"] = {reason.name.lower(): 1 for reason in undecided}
    summary["undecided"]["not_perturbed"] = 0
    points = five_answers(summary, realistic.perturbations)[4].points + knockdown_points(summary)
    counts = [re.search(r"\((\d+)\)$", point.lead)[1] for point in points if point.text]
    assert sum(map(int, counts)) == len(ReasonCode) + len(undecided)
    printed = answers(replace(realistic, summary=summary))[4]
    assert "the report has more reasons" in printed
    assert printed.count(" - ") == 4


def test_the_first_answer_is_brief_and_the_report_has_the_rest(realistic):
    summary = deepcopy(realistic.summary)
    summary["specificity"] |= {"with_guides": 30, "one_guide": 30, "many_escape": 2, "with_position": 0}
    summary["combinations"] = {"count": 15, "with_both_singles": 5, "interacting": 1, "top": []}
    summary["sham_check"]["passed"] = False
    trust = five_answers(summary, realistic.perturbations)[0]
    brief, in_full = ({point.lead: point.text for point in points} for points in (trust.points, trust.details))
    assert trust.points[0].lead == "Sham check"
    assert brief["15 pairs"].startswith("1 interact")
    assert brief["Guides"].startswith("not compared")
    assert in_full.keys() - brief.keys() == {"Neighbours", "Escaping cells"}
    assert f"{summary['sham_check']['tests']:,} tests" in in_full["Sham check"]


def test_a_share_that_seems_to_beat_chance_is_explained(realistic):
    summary = deepcopy(realistic.summary)
    figures = {"share": 0.2, "interval": [0.05, 0.53], "background": 0.01, "excess_interval": [-0.04, 0.42]}
    summary["scorecard"]["headline"]["effect"] |= figures
    printed = answers(replace(realistic, summary=summary))[3]
    assert "Not shown to beat chance" in printed
    assert "could still be none (95% interval -4% to +42%)" in printed


def test_the_promise_of_deeper_sequencing_is_kept(screen):
    generator = np.random.default_rng(0)
    cells = 3000
    parents = generator.normal(0, 0.6, (cells, 2))
    # Two pairs with about a count a cell, and a deep gene that is not screened but keeps any cell from being empty.
    log_rates = np.repeat(parents, 2, axis=1) + generator.normal(0, 0.1, (cells, 4))
    log_rates = np.column_stack([log_rates, np.full(cells, np.log(20))])
    var = pd.DataFrame(index=list("ABCDE"))
    obs = pd.DataFrame({"UMI_count": generator.poisson(10_000, cells)}, [f"cell{at}" for at in range(cells)])

    def reach(depth):
        counts = generator.poisson(depth * np.exp(log_rates)).astype(np.float32)
        adata = anndata.AnnData(counts, obs=obs, var=var)
        return screen(adata, observational=True, programs=0, genes="A,B,C,D", depth_key="UMI_count").summary[
            "undecided"
        ]["reach"]

    promised = reach(1)
    assert promised["edges"] == promised["with_more_depth"] == 4
    assert reach(promised["factor"]) is None
