import re
from copy import deepcopy
from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest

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
    counts = re.findall(r"\((\d+)\): \w", answers(replace(realistic, summary=summary))[4])
    assert sum(map(int, counts)) == len(ReasonCode) + len(undecided)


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
