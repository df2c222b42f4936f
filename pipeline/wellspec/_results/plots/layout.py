"""Lay out a network on a grid, with causes to the left of their effects."""

from dataclasses import dataclass

import networkx
import numpy as np
import pandas as pd

from wellspec._results.evidence import EvidenceKind, edges_with
from wellspec_core.unstable import DIRECT, MODULE

NETWORK_EDGES = 60  # as many as can be followed by eye
_TARGETS_PER_NODE = 6  # so that one hub does not fill the picture
_COLUMNS = 6  # that small parts of the network fill before they start a new band
_BAND_GAP = 0.4  # in rows

Place = tuple[float, float]


@dataclass(frozen=True)
class Layout:
    """The best supported of the `confirmed` edges, and each gene's column and row."""

    edges: pd.DataFrame
    confirmed: int
    places: dict[str, Place]


def _without_cycles(edges: pd.DataFrame) -> networkx.DiGraph:
    """An edge that would close a cycle of better ones has no say in the layout."""
    graph = networkx.DiGraph()
    for predictor, target in zip(edges["predictor"], edges["target"], strict=True):
        graph.add_nodes_from([predictor, target])
        if not networkx.has_path(graph, target, predictor):
            graph.add_edge(predictor, target)
    return graph


def _layered(graph: networkx.DiGraph, genes: set[str]) -> dict[str, Place]:
    """One connected part. Each gene lies near the rows of its predictors."""
    layers = [[gene for gene in layer if gene in genes] for layer in networkx.topological_generations(graph)]
    height = max(map(len, layers))
    places: dict[str, Place] = {}
    for column, layer in enumerate(layers):
        wanted_rows = dict.fromkeys(layer, 0.0)
        if column:
            wanted_rows = {gene: float(np.mean([places[cause][1] for cause in graph.pred[gene]])) for gene in layer}
        for position, gene in enumerate(sorted(layer, key=wanted_rows.__getitem__)):
            places[gene] = column, (position + 0.5) * height / len(layer) - 0.5
    return places


def confirmed_layout(edges: pd.DataFrame, most_edges: int = NETWORK_EDGES) -> Layout:
    """Of the controls' edges that a knockdown confirms."""
    return _layout(edges_with(edges, EvidenceKind.CONFIRMED), most_edges)


def knockdown_layout(network: pd.DataFrame, perturbations: pd.DataFrame, most_edges: int = NETWORK_EDGES) -> Layout:
    """Of the direct effects and those of modules, each of which is one node. Its change is its members' mean."""
    in_modules = perturbations[perturbations["module"] != ""]
    module_of = dict(zip(in_modules["perturbation"], in_modules["module"], strict=True))
    drawn = network[network["relation"].isin([DIRECT, MODULE])]
    ends = {end: drawn[end].map(lambda name: module_of.get(name, name)) for end in ("predictor", "target")}
    drawn = drawn.assign(**ends, z=(drawn["log2fc"] / drawn["se"]).abs())
    arrows = drawn.groupby(["predictor", "target"], as_index=False).agg(
        observed_log2fc=("log2fc", "mean"), z=("z", "max")
    )
    arrows = arrows[arrows["predictor"] != arrows["target"]].sort_values("z", ascending=False, kind="stable")
    fewer = _layout(arrows.groupby("predictor").head(_TARGETS_PER_NODE), most_edges)
    return Layout(fewer.edges, len(arrows), fewer.places)


def _layout(confirmed: pd.DataFrame, most_edges: int) -> Layout:
    """The largest connected part comes first."""
    shown = confirmed.head(most_edges)
    graph = _without_cycles(shown)
    places = {}
    left, top, bottom = 0.0, 0.0, 0.0
    for genes in sorted(networkx.weakly_connected_components(graph), key=len, reverse=True):
        part = _layered(graph, genes)
        width = 1 + max(column for column, _ in part.values())
        height = 1 + max(row for _, row in part.values())
        if left and left + width > _COLUMNS:
            left, top = 0.0, bottom + _BAND_GAP
        for gene, (column, row) in part.items():
            places[gene] = left + column, top + row
        left += width
        bottom = max(bottom, top + height)
    return Layout(shown, len(confirmed), places)
