"""Pairs of targets, many guides a cell, and what tells a gene's effect from its guide's, well's or neighbour's."""

import re
import shlex

import anndata
import numpy as np
import pandas as pd
import pytest

import wellspec
from helpers import DATA, needs_data

pytestmark = pytest.mark.slow
GENES = pd.Index([f"G{number}" for number in range(80)])
#: The edges are not the subject here.
QUICK = {"programs": 0, "max_candidates": 2, "targets": "G79", "splits": 1}


class Screen:
    """Rates to be multiplied, and then counted."""

    def __init__(self, **columns):
        self.generator = np.random.default_rng(0)
        self.obs = pd.DataFrame(columns).rename(index="cell{}".format)
        self.obs["total_counts"] = np.rint(self.generator.lognormal(9.5, 0.3, len(self.obs)))
        noise = self.generator.lognormal(0, 0.3, (len(self.obs), len(GENES)))
        self.rates = np.outer(self.obs["total_counts"] / 13_000, np.geomspace(20, 4, len(GENES))) * noise

    def multiply(self, cells, genes, fold):
        self.rates[np.ix_(np.asarray(cells), np.atleast_1d(genes))] *= fold

    def vary_by(self, column, spread):
        codes, levels = pd.factorize(self.obs[column])
        self.rates *= self.generator.lognormal(0, spread, (len(levels), len(GENES)))[codes]

    def counted(self, **var):
        return anndata.AnnData(
            self.generator.poisson(self.rates).astype(np.float32), self.obs, pd.DataFrame(var, GENES)
        )


def guided(targets, **columns):
    """Ten control guides of 60 cells, and three guides of 50 cells for each target, which falls to a fifth."""
    guides = [f"NT_{n}" for n in range(10) for _ in range(60)]
    guides += [f"G{target}_{n}" for target in range(targets) for n in (1, 2, 3) for _ in range(50)]
    made = Screen(gene=[guide.split("_")[0] for guide in guides], guide=guides, **columns)
    for target in range(targets):
        made.multiply(made.obs["gene"] == f"G{target}", target, 0.2)
    return made


def moved(result, name):
    q_values = result.effects.to_df("q").loc[name].drop(name, errors="ignore")
    return set(GENES.get_indexer(q_values.index[q_values <= 0.05]))


def test_a_pair_interacts_only_where_it_is_not_the_sum_of_its_singles(screen, tmp_path):
    labels = pd.Series(np.repeat(["NT", "G0", "G1", "G2", "G1+G0", "G0+G2", "G0+X1", "G1+G2"], [500, *[100] * 6, 5]))
    made = Screen(perturbation=labels)
    for target in 0, 1, 2:
        made.multiply(labels.str.contains(f"G{target}"), target, 0.3)
        made.multiply(labels.str.contains(f"G{target}"), range(10, 20), 0.7)
    made.multiply(labels == "G1+G0", 10, 4)
    result = screen(made.counted(), tmp_path, **QUICK)
    pairs = wellspec.load(tmp_path).combinations
    assert list(pairs.obs_names) == ["G0+G1", "G0+G2", "G0+X1"]
    assert pairs.to_df().loc["G0+G2", GENES[10:20]].mean() == pytest.approx(np.log2(0.49), abs=0.1)
    assert pairs.to_df("interaction").at["G0+G1", "G10"] == pytest.approx(2, abs=0.3)
    np.testing.assert_array_equal(pairs.obs["genes_interacting"], [1, 0, np.nan])
    z = (pairs.layers["interaction"] / pairs.layers["interaction_se"])[1]
    assert 0.7 < z.std() < 1.2
    assert result.summary["combinations"]["top"][0]["genes"][0]["gene"] == "G10"
    assert "<td>G0+G1</td>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("measured_share", [0.1, 0.6])
def test_guides_that_occur_together_lend_each_other_nothing(measured_share, screen):
    generator = np.random.default_rng(1)
    names = np.array(
        [*(f"G{n}_g1" for n in range(6)), *(f"site{n}_g1" for n in range(6)), *(f"NT_g{n}" for n in range(20))]
    )
    size = generator.lognormal(0, 0.4, (3000, 1))
    has = generator.random((3000, len(names))) < size * np.where(np.arange(len(names)) < 6, measured_share, 0.1)
    has[:, 7] = np.where(generator.random(3000) < 0.7, has[:, 6], has[:, 7])
    made = Screen(guide=["|".join(names[row]) for row in has])
    for target in range(6):
        made.multiply(has[:, target], target, 0.3)
    made.multiply(has[:, 6], range(10, 15), 0.3)
    made.rates[:, 20:40] *= size  # Larger cells show more guides, and more of these genes.
    if measured_share > 0.5:
        made = made.counted()[has[:, :6].any(axis=1)].copy()
    result = screen(made if measured_share > 0.5 else made.counted(), **QUICK)
    assert result.summary["control_group"] == "rest"
    assert result.perturbations["worked"].sum() == 6
    assert moved(result, "site0") >= set(range(10, 15))
    assert not moved(result, "site1") & set(range(10, 15))
    assert result.summary["sham_check"]["shams"] == 20
    assert result.summary["sham_check"]["passed"]
    assert any("no edges or verdicts" in warning for warning in result.summary["warnings"]) == (measured_share > 0.5)


@pytest.fixture(scope="module")
def with_guides(screen):
    made = guided(6)
    gene, guide = made.obs["gene"], made.obs["guide"]
    made.multiply(gene == "G0", range(10, 20), 0.4)
    made.multiply(guide == "G1_2", range(20, 25), 0.3)
    made.multiply(guide == "G2_3", 2, 5)
    made.multiply(guide == "NT_3", range(30, 33), 3)
    escapes = (gene == "G3") & (np.arange(len(gene)) % 4 > 0)
    made.multiply(escapes, 3, 5)
    made.multiply((gene == "G3") & ~escapes, range(40, 50), 0.55)
    made.multiply(gene == "G4", 26, 0.3)
    made.multiply(gene == "G5", range(60, 80), 0.75)
    # In the controls, G20 follows G1 and G26 follows G4.
    for cause, effect in (1, 20), (4, 26):
        made.rates[:, [cause, effect]] *= made.generator.lognormal(0, 0.4, (len(gene), 1))
    chromosomes = np.arange(len(GENES)) % 7
    chromosomes[[5, *range(60, 80)]] = 8
    chromosomes[26] = chromosomes[4]
    starts = np.arange(len(GENES)) * 1_000_000
    starts[26] = starts[4] + 300
    adata = made.counted(chr=chromosomes, start=starts)
    return adata, screen(adata, **QUICK | {"targets": "G20,G26"})


def test_one_guides_effect_and_a_neighbours_confirm_no_edge(with_guides):
    _, result = with_guides
    edges = result.edges.set_index(["predictor", "target"])
    assert edges.loc[("G1", "G20"), ["knockdown_verdict", "knockdown_reason_code"]].tolist() == [
        "undecided",
        "one_guide",
    ]
    assert edges.loc[("G4", "G26"), ["knockdown_verdict", "knockdown_reason_code"]].tolist() == ["undecided", "nearby"]
    one_guide, nearby = result.effects.to_df("one_guide"), result.effects.to_df("nearby")
    assert one_guide.loc["G1", GENES[20:25]].all()
    assert not one_guide.loc["G0", GENES[10:20]].any()
    assert nearby.sum(axis=1).tolist() == [0, 0, 0, 0, 1, 20]


def test_each_guide_gets_its_status(with_guides):
    _, result = with_guides
    status = result.guides.set_index("guide")["status"]
    assert status[status.isin(["weak", "discordant", "active"])].to_dict() == {
        "G1_2": "discordant",
        "G2_3": "weak",
        "NT_3": "active",
    }
    assert result.guides.set_index("guide").loc[["G0_1", "G0_2"], "strength"].tolist() == pytest.approx(
        [1, 1], abs=0.15
    )
    assert result.perturbations["cautions"].str.contains("guides_disagree").tolist() == [False, True, *[False] * 4]


def test_an_active_control_guide_is_left_out_as_the_warning_says(with_guides, screen):
    adata, result = with_guides
    (warning,) = [warning for warning in result.summary["warnings"] if "NT_3" in warning]
    _, condition = shlex.split(re.search(r"--subset .*(?=\.$)", warning)[0])
    again = screen(adata, subset=condition, **QUICK)
    assert again.summary["counts"]["controls"] == 540
    assert again.summary["sham_check"]["passed"]
    assert not again.summary["specificity"]["active_control_guides"]


def test_the_few_cells_that_respond_show_the_genes_and_the_change_stays_that_of_all(with_guides):
    _, result = with_guides
    row = result.perturbations.set_index("perturbation").loc["G3"]
    assert row["responding_share"] == pytest.approx(0.25, abs=0.08)
    assert "many_escape" in row["cautions"]
    assert len(moved(result, "G3") & set(range(40, 50))) >= 9
    assert len(moved(result, "G3") - set(range(40, 50))) <= 2
    assert result.effects.to_df().loc["G3", GENES[40:50]].mean() == pytest.approx(np.log2(0.75 + 0.25 * 0.55), abs=0.06)


@pytest.mark.parametrize("unit", ["guide", "well", "clone"])
def test_variation_between_units_makes_no_effects(unit, screen):
    made = guided(6)
    halves = (np.arange(len(made.obs)) % 2).astype(str)
    if unit == "well":
        made.obs["well"] = np.where(made.obs["gene"] == "NT", made.obs["guide"], made.obs["gene"] + "_" + halves)
    if unit == "clone":
        made.obs["clone"] = made.obs["guide"] + halves
    made.vary_by(unit, 0.15)
    made.multiply(made.obs["gene"] == "G0", 10, 0.3)
    result = screen(made.counted(), **QUICK, **({"guide_key": "none"} if unit == "well" else {}))
    assert (result.effects.to_df("p").iloc[:, 11:] <= 0.01).to_numpy().mean() <= 0.025
    assert 10 in moved(result, "G0")
    assert result.summary["sham_check"]["passed"]


def test_a_column_of_targets_that_numbers_its_controls_gives_shams_and_no_other_guides(screen):
    made = guided(2)
    made.obs["gene"] = made.obs["gene"].where(made.obs["gene"] != "NT", made.obs.pop("guide"))
    result = screen(made.counted(), **QUICK)
    assert (result.summary["sham_check"]["column"], result.summary["sham_check"]["shams"]) == ("gene", 10)
    assert set(result.guides["perturbation"]) == {"non-targeting"}
    assert result.perturbations["n_guides"].isna().all()


def test_perturbations_that_are_each_a_lane_are_tested_and_that_is_said_first(screen):
    made = guided(3)
    made.obs["lane"] = made.obs["gene"]
    result = screen(made.counted(), **QUICK)
    assert result.perturbations["cautions"].tolist() == ["own_sample"] * 3
    assert result.perturbations["worked"].all()
    assert repr(result).startswith("3 perturbation(s) are each a sample of their own")


def test_the_simulator_makes_both_designs():
    sizes = {
        "realistic": True,
        "genes": 20,
        "controls": 900,
        "knockdowns": 6,
        "cells_per_knockdown": 50,
        "count_range": (9, 30),
    }
    pairs = wellspec.simulate(pairs=4, **sizes).obs["perturbation"].value_counts()
    assert pairs[pairs.index.str.contains("+", regex=False)].tolist() == [50] * 4
    many = wellspec.simulate(guides_per_cell=4, **sizes)
    assert many.obs["n_guides"].mean() == pytest.approx(4, abs=0.3)
    assert many.obs["n_guides"].corr(many.obs["UMI_count"]) > 0.3
    for gene in many.var_names[many.var["knockdown_worked"]]:
        rates = many.to_df()[gene] / many.obs["UMI_count"]
        has_guide = many.obs["perturbation"].str.contains(gene)
        assert rates[has_guide].mean() < 0.9 * rates[~has_guide].mean()


@needs_data
def test_nine_of_gasperinis_ten_genes_fall(screen):
    result = screen(DATA / "gasperini_2019.h5ad", **QUICK | {"targets": "TAF12", "genes": "TAF12,NVL"})
    worked = result.perturbations.set_index("perturbation")["worked"].dropna()
    assert (len(worked), list(worked.index[~worked])) == (10, ["LARP1"])
    # Larger cells show more guides, which is no effect of any one of them.
    assert abs(result.perturbations["depth_log2fc"].median()) < 0.03
