"""Direct and indirect effects, modules and shared responses, in a screen whose wiring is known."""

from types import SimpleNamespace

import anndata
import matplotlib.pyplot as plt
import networkx
import numpy as np
import pandas as pd
import pytest

import wellspec
from helpers import DATA, needs_data
from wellspec._results import cautions
from wellspec._stages import overview

pytestmark = pytest.mark.slow
GENES = [f"G{number}" for number in range(90)]
#: G0 acts on the hub G1, and that on eight genes. G12 acts on G14 both directly and through G13.
WIRING = {(0, 1): 0.6, **{(1, target): 0.7 for target in range(2, 10)}, (12, 13): 0.6, (13, 14): 0.5, (12, 14): -0.8}
COMPLEX, COMPLEX_GENES = ["G20", "G21", "PARTNER"], range(22, 32)
STRESSING, STRESS_GENES = [f"G{number}" for number in range(60, 69)], range(40, 55)


@pytest.fixture(scope="module")
def folder(screen, tmp_path_factory):
    generator = np.random.default_rng(0)
    names = ["G0", "G1", "G12", "G13", *COMPLEX, *STRESSING]
    labels = np.repeat(["NT", *names], [1000, *[150] * len(names)])
    changes = np.log(0.2) * (labels[:, None] == np.array(GENES))
    changes[np.ix_(np.isin(labels, COMPLEX), COMPLEX_GENES)] -= np.linspace(0.4, 1, 10)
    changes[np.ix_(np.isin(labels, STRESSING), STRESS_GENES)] += 0.5
    changes[labels == "G60", 70] -= 1
    for (cause, effect), weight in WIRING.items():
        changes[:, effect] += weight * changes[:, cause]
    counts = generator.poisson(8 * np.exp(changes + generator.normal(0, 0.3, changes.shape))).astype(np.float32)
    obs = pd.DataFrame({"perturbation": labels, "total_counts": 10_000}).rename(index=str)

    out = tmp_path_factory.mktemp("network")
    sets = out.parent / "sets.gmt"
    sets.write_text("<b>stress\t\t" + "\t".join(f"g{gene}" for gene in STRESS_GENES) + "\nother\tx\tG1\tG80\n")
    options = {"programs": 0, "max_candidates": 2, "targets": "G89", "gene_sets": sets}
    screen(anndata.AnnData(counts, obs, pd.DataFrame(index=GENES)), out, **options)
    return out


@pytest.fixture(scope="module")
def result(folder):
    return wellspec.load(folder)


@pytest.fixture(scope="module")
def network(result):
    return result.network.set_index(["predictor", "target"])


def test_the_direct_effects_are_the_wiring(network):
    direct = set(network.index[network["relation"] == "direct"])
    truth = {(f"G{cause}", f"G{effect}") for cause, effect in WIRING} | {("G60", "G70")}
    assert truth <= direct
    assert len(direct - truth) <= 2
    assert set(network.nsmallest(len(truth), "rank").index) == truth
    assert network.at[("G12", "G14"), "direct_log2fc"] == pytest.approx(-0.8 * np.log2(0.2), abs=0.3)


def test_an_indirect_effect_names_its_path(network):
    through_hub = network.loc["G0"].loc[GENES[2:10]]
    assert set(zip(through_hub["relation"], through_hub["via"], strict=True)) == {("indirect", "G1")}


def test_a_complex_is_a_module_with_its_unmeasured_member(result, network):
    modules = result.perturbations.set_index("perturbation")["module"]
    assert modules[modules != ""].to_dict() == dict.fromkeys(COMPLEX, "module_1")
    assert set(network.loc[pd.IndexSlice[COMPLEX, [GENES[gene] for gene in COMPLEX_GENES]], "relation"]) == {"module"}


def test_stress_is_a_shared_response_and_is_named_from_the_gene_sets(folder, result, network):
    (response,) = result.summary["network"]["shared_responses"]
    assert (sorted(response["perturbations"]), response["gene_set"]) == (STRESSING, "<b>stress")
    relations = network.loc[pd.IndexSlice[STRESSING, [GENES[gene] for gene in STRESS_GENES]], "relation"]
    assert (relations == "shared_response").mean() > 0.95
    assert "&lt;b&gt;stress" in (folder / "report.html").read_text()


def test_the_network_has_the_significant_effects_and_explains_the_rest(result):
    assert len(result.network) == result.perturbations["genes_moved"].sum()
    assert (result.targets["environment_p"] < 0.01).mean() < 0.05
    direct = result.summary["network"]["halves"]["direct"]
    assert 2 * len(WIRING) <= direct["repeated"] <= 2 * (len(WIRING) + 3)  # Each edge counts in both halves.
    assert "does not mean binding" in " ".join(repr(result).split())


def test_scoring_the_network_on_its_own_knockdowns_is_called_circular(folder, result):
    assert "circular" in wellspec.evaluate(result, folder / "network.csv")["sentence"]
    assert not wellspec.evaluate(result, pd.DataFrame({"predictor": ["G0", "G0"], "target": ["G1", "G88"]}))[
        "is_circular"
    ]


def test_the_network_is_exported_and_drawn(result, tmp_path):
    adata = anndata.AnnData(var=pd.DataFrame(index=GENES), shape=(0, len(GENES)))
    result.to_anndata(adata)
    assert adata.varp["wellspec_direct"][0, 1] < 0 == adata.varp["wellspec_direct"][0, 2]
    result.to_graphml(tmp_path / "all.graphml", network=True)
    assert networkx.read_graphml(tmp_path / "all.graphml").edges["G0", "G2"]["via"] == "G1"
    nodes = {text.get_text() for text in wellspec.pl.knockdown_network(result).texts}
    assert "module_1" in nodes
    assert nodes.isdisjoint(COMPLEX)
    assert {label.get_text() for label in wellspec.pl.shared_responses(result).get_yticklabels()} >= set(COMPLEX)
    plt.close("all")


@needs_data
def test_papalexis_receptor_and_kinase_are_one_module(screen):
    result = screen(DATA / "papalexi_2021.h5ad", programs=0, max_candidates=1, targets="STAT1")
    pathway = ["IFNGR1", "IFNGR2", "JAK2", "STAT1"]
    assert [sorted(module["perturbations"]) for module in result.summary["network"]["modules"]] == [pathway]
    assert (result.network["predictor"].isin(pathway[:3]) & (result.network["relation"] == "direct")).sum() <= 5


def test_a_screen_with_too_many_responses_compares_the_strongest_and_counts_the_rest(monkeypatch):
    genes_moved = np.array([3, 9, 0, 5, 4])
    rows = np.repeat(np.arange(5), genes_moved)
    moved = SimpleNamespace(rows=rows, genes=np.arange(len(rows)))
    monkeypatch.setattr(overview, "_MOST_COMPARED_EFFECTS", 2 * len(rows))
    assert overview._compared_rows(moved, genes_moved, np.array([0, 1, 3, 4])).tolist() == [1, 3]
    network = SimpleNamespace(whole=SimpleNamespace(overview=SimpleNamespace(not_compared=2)))
    assert "the 2 that move the fewest genes" in cautions._network_cautions(network)[0]
