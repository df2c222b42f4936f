"""A result as AnnData annotations and as GraphML."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._results.frames import storable
from wellspec._results.summary import Summary
from wellspec.errors import InputError, listing
from wellspec_core import WELL_SPECIFIED


class _Tables(Protocol):
    """The parts of a result that are exported."""

    edges: pd.DataFrame
    targets: pd.DataFrame
    blankets: pd.DataFrame
    perturbations: pd.DataFrame
    summary: Summary


def _gene_matrix(edges: pd.DataFrame, values: pd.Series, genes: pd.Index) -> sparse.csr_matrix:
    """The edges' values with the predictor in the row and the target in the column."""
    rows = genes.get_indexer(edges["predictor"])
    columns = genes.get_indexer(edges["target"])
    shown = (rows >= 0) & (columns >= 0) & (values != 0).to_numpy()
    return sparse.csr_matrix((values.to_numpy()[shown], (rows[shown], columns[shown])), shape=(len(genes), len(genes)))


def annotate(result: _Tables, adata: Any, key: str) -> None:
    """See `Result.to_anndata`."""
    genes = pd.Index(adata.var_names)
    screened = result.targets["gene"]
    if not genes.is_unique:
        raise InputError("adata has repeated gene names; call adata.var_names_make_unique() first.")
    if not genes.isin(screened).any():
        raise InputError(f"adata has none of the screen's genes, which are {listing(screened, 5)}.")
    by_gene = storable(result.targets).set_axis(screened).drop(columns="gene")
    for name, values in by_gene.reindex(genes).items():
        adata.var[f"{key}_{name}"] = values
    edges = result.edges
    adata.varp[f"{key}_effect"] = _gene_matrix(edges, edges["effect"], genes)
    adata.varp[f"{key}_well_specified"] = _gene_matrix(edges, edges["verdict"] == WELL_SPECIFIED, genes)
    adata.uns[key] = {
        "edges": storable(edges),
        "blankets": storable(result.blankets),
        "summary": json.dumps(result.summary),
    }


def _attributes(row: Mapping[Any, Any], *without: str) -> dict[str, object]:
    """A row's filled cells as plain Python values."""
    attributes = {}
    for name, value in row.items():
        if name not in without and not pd.isna(value) and value != "":
            attributes[name] = value.item() if isinstance(value, np.generic) else value
    return attributes


def write_graphml(result: _Tables, path: str | PathLike[str]) -> None:
    """See `Result.to_graphml`."""
    import networkx

    graph = networkx.DiGraph()
    linked = result.targets["gene"].isin([*result.edges["target"], *result.edges["predictor"]])
    for row in result.targets[linked].to_dict("records"):
        graph.add_node(row["gene"], name=row["gene"], **_attributes(row, "gene"))
    for row in result.edges.to_dict("records"):
        graph.add_edge(row["predictor"], row["target"], **_attributes(row, "predictor", "target"))
    networkx.write_graphml(graph, path)
