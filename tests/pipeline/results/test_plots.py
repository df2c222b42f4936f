from dataclasses import replace

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import wellspec
from wellspec._results.plots.layout import confirmed_layout
from wellspec._results.plots.numbers import heat_map
from wellspec._storage.contents.sketches import pack, unpack

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def texts(labels):
    return [label.get_text() for label in labels]


def test_plots_draw_the_results_numbers(finished, tmp_path):
    result = wellspec.load(finished)
    edge = result.edges.loc[result.edges["effect"].abs().idxmax()]
    pair, own = (result, edge["target"], edge["predictor"]), result.edges[result.edges["target"] == edge["target"]]
    figure, axes = plt.subplots(5)
    curve = wellspec.pl.effect(*pair, ax=axes[0]).lines[0].get_ydata()
    assert np.sign(curve[-2] - curve[1]) == np.sign(edge["effect"])
    assert np.abs(wellspec.pl.residuals(*pair, ax=axes[1]).lines[0].get_ydata()).max() < np.ptp(curve) / 4
    assert (
        wellspec.pl.knockdown(*pair, direction="reverse", ax=axes[2]).get_title()
        == f"Mann-Whitney p = {edge['reverse_p']:.2g}"
    )
    bars = wellspec.pl.selection_counts(result, edge["target"], ax=axes[3]).patches
    assert [bar.get_width() for bar in bars] == list(own["selected_count"])
    assert set(own["predictor"]) <= {
        text.get_text() for text in wellspec.pl.network(result, edge["target"], ax=axes[4]).texts
    }
    figure.savefig(tmp_path / "plots.pdf")
    plt.close(figure)
    with pytest.raises(wellspec.InputError, match="not a predictor"):
        wellspec.pl.effect(result, edge["target"], "absent")


def test_packed_series_keep_a_plots_precision():
    values = np.random.default_rng(0).normal(5, 2, 100)
    assert np.abs(unpack(pack(values)) - values).max() < np.ptp(values) / 400


def test_plots_of_the_screen_draw_its_numbers(realistic):
    effects, edges = realistic.effects.to_df(), realistic.edges
    ax = wellspec.pl.heat_map(realistic, perturbations=8, genes=12)
    shown = effects.loc[texts(ax.get_yticklabels()), texts(ax.get_xticklabels())]
    np.testing.assert_allclose(ax.images[0].get_array(), shown)

    confirmed = edges[edges["knockdown_verdict"] == "confirmed"]
    dots = {dots.get_label(): dots for dots in wellspec.pl.predicted_observed(realistic).collections}
    np.testing.assert_allclose(dots["confirmed"].get_offsets(), confirmed[["predicted_log2fc", "observed_log2fc"]])
    names = set(texts(wellspec.pl.confirmed_network(realistic).texts)) - {""}
    assert names == {*confirmed["predictor"], *confirmed["target"]}

    tested = edges.dropna(subset="background_rate")
    curve, background, _ = wellspec.pl.scorecard(realistic).lines
    assert curve.get_xydata()[-1] == pytest.approx([len(tested), (tested["forward_p"] <= 0.01).mean()])
    assert background.get_ydata()[-1] == pytest.approx(tested["background_rate"].mean())

    ax = wellspec.pl.programs(realistic)
    loadings = realistic.programs.uns["loadings"].loc[texts(ax.get_xticklabels())]
    np.testing.assert_allclose(ax.images[0].get_array(), loadings.T)


def test_a_genes_bars_are_its_significant_changes(realistic):
    edge = realistic.summary["evidence"]["confirmed"]["examples"][0]
    effects, q = realistic.effects.to_df(), realistic.effects.to_df("q")
    predictor, target = edge["predictor"], edge["target"]
    for ax, changes in (
        (wellspec.pl.moves(realistic, predictor, most=99), effects.loc[predictor][q.loc[predictor] <= 0.05]),
        (wellspec.pl.moved_by(realistic, target, most=99), effects[target][q[target] <= 0.05]),
    ):
        bars = dict(zip(texts(ax.get_yticklabels()), (bar.get_width() for bar in ax.patches), strict=True))
        assert bars
        assert bars == pytest.approx(changes.drop(changes.name, errors="ignore").to_dict())


def test_a_plot_with_nothing_to_show_says_why(realistic):
    bare = replace(realistic, effects=None, programs=None)
    for name in "heat_map", "predicted_observed", "scorecard", "confirmed_network", "programs":
        with pytest.raises(wellspec.InputError, match="This run has no"):
            getattr(wellspec.pl, name)(bare)
    with pytest.raises(wellspec.InputError, match="not a perturbation"):
        wellspec.pl.moves(realistic, "absent")


def test_the_heat_map_brings_planted_blocks_together():
    generator = np.random.default_rng(0)
    row_blocks, column_blocks = generator.permutation(12) % 3, generator.permutation(21) % 3
    changes = (row_blocks[:, None] == column_blocks) + generator.normal(0, 0.1, (12, 21))
    effects = anndata.AnnData(changes, layers={"q": np.zeros_like(changes)})
    effects.obs["genes_moved"] = 7
    clustered = heat_map(effects)
    for blocks, names in (row_blocks, clustered.perturbations), (column_blocks, clustered.genes):
        assert np.count_nonzero(np.diff(blocks[list(map(int, names))])) == 2


@pytest.mark.parametrize(("q", "genes"), [([0, 1, 0, 1], ["0", "2"]), ([1, 1, 1, 1], ["0", "1", "2", "3"])])
def test_the_heat_map_is_not_padded_with_genes_that_nothing_moves(q, genes):
    effects = anndata.AnnData(np.ones((3, 4)), layers={"q": np.tile(q, (3, 1))})
    effects.obs["genes_moved"] = 2
    assert sorted(heat_map(effects).genes) == genes


def test_the_network_runs_left_to_right_even_with_a_cycle():
    edges = pd.DataFrame([list(pair) for pair in ("AB", "BC", "BD", "XY", "CA")], columns=["predictor", "target"])
    edges = edges.assign(
        verdict="inconclusive", knockdown_verdict="confirmed", reason_code="", observed_log2fc_se=1, reverse_p=1
    )
    places = confirmed_layout(edges.assign(observed_log2fc=[5, 4, 3, 2, 1])).places
    assert len(set(places.values())) == 6
    assert places["A"][0] < places["B"][0] < places["C"][0] == places["D"][0]
    assert places["X"][0] < places["Y"][0]
