"""A result as AnnData annotations and as GraphML."""

import json
import re
from collections.abc import Mapping
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._results.evidence import evidence_of
from wellspec._results.summary import Summary
from wellspec._results.tables.frames import storable
from wellspec.errors import InputError, listing, printable
from wellspec_core.unstable import CONFIRMED, CONTRADICTED, DIRECT, WELL_SPECIFIED

#: XML has no way to write these. A carriage return it can write, but readers turn it into a line feed.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class _Tables(Protocol):
    """The parts of a result that are exported."""

    edges: pd.DataFrame
    targets: pd.DataFrame
    blankets: pd.DataFrame
    perturbations: pd.DataFrame
    guides: pd.DataFrame
    network: pd.DataFrame
    summary: Summary
    programs: Any


def _gene_matrix(edges: pd.DataFrame, values: pd.Series, genes: pd.Index) -> sparse.csr_matrix:
    """The edges' values with the predictor in the row and the target in the column."""
    rows = genes.get_indexer(edges["predictor"])
    columns = genes.get_indexer(edges["target"])
    shown = (rows >= 0) & (columns >= 0) & (values != 0).to_numpy()
    return sparse.csr_matrix((values.to_numpy()[shown], (rows[shown], columns[shown])), shape=(len(genes), len(genes)))


def _scores_of(cells: pd.Index, programs: Any) -> pd.DataFrame:
    """NaN for a cell that was not scored, or whose name does not tell which one it is."""
    scores = programs.to_df()
    if scores.index.equals(cells):
        return scores
    return scores[~scores.index.duplicated(keep=False)].reindex(cells)


def _annotate_programs(programs: Any, adata: Any, key: str) -> None:
    """An earlier export under this key may have had other programs, so nothing of those stays."""
    loadings_key, scores_key, scored_key = f"{key}_programs", f"X_{key}_programs", f"{key}_scored"
    adata.varm.pop(loadings_key, None)
    adata.obsm.pop(scores_key, None)
    for name in list(adata.obs):
        if name == scored_key or re.fullmatch(rf"{re.escape(key)}_program_\d+", str(name)):
            del adata.obs[name]
    if programs is None:
        return
    adata.varm[loadings_key] = programs.uns["loadings"].reindex(adata.var_names).to_numpy()
    scores = _scores_of(adata.obs_names, programs)
    is_scored = scores.notna().all(axis=1).to_numpy()
    if not is_scored.any():
        return
    adata.obsm[scores_key] = scores.to_numpy()
    adata.obs[scored_key] = is_scored
    for name, values in scores.items():
        adata.obs[f"{key}_{name}"] = values.to_numpy()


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
    for verdict in CONFIRMED, CONTRADICTED:
        adata.varp[f"{key}_{verdict}"] = _gene_matrix(edges, edges["knockdown_verdict"] == verdict, genes)
    direct = result.network[result.network["relation"] == DIRECT]
    adata.varp[f"{key}_direct"] = _gene_matrix(direct, direct["direct_log2fc"], genes)
    _annotate_programs(result.programs, adata, key)
    adata.uns[key] = {
        "edges": storable(edges),
        "blankets": storable(result.blankets),
        "perturbations": storable(result.perturbations),
        "guides": storable(result.guides),
        "network": storable(result.network),
        "summary": json.dumps(result.summary),
    }


def _for_xml(table: pd.DataFrame) -> pd.DataFrame:
    """With such characters spelt out, as in \\x0b."""
    spelt_out = table.copy()
    for name in table.columns[table.dtypes == "object"]:
        spelt_out[name] = [_NOT_IN_XML.sub(lambda found: printable(found[0]), text) for text in table[name]]
    return spelt_out


def _attributes(row: Mapping[Any, Any], *without: str) -> dict[str, object]:
    """A row's filled cells as plain Python values."""
    attributes = {}
    for name, value in row.items():
        if name not in without and not pd.isna(value) and value != "":
            attributes[name] = value.item() if isinstance(value, np.generic) else value
    return attributes


def write_graphml(result: _Tables, path: str | PathLike[str], with_network: bool) -> None:
    """See `Result.to_graphml`."""
    import networkx

    graph = networkx.DiGraph()
    arrows = [result.edges, result.network] if with_network else [result.edges]
    ends = pd.concat([table[end] for table in arrows for end in ("target", "predictor")])
    linked = result.targets["gene"].isin(ends)
    for row in _for_xml(result.targets[linked]).to_dict("records"):
        graph.add_node(row["gene"], name=row["gene"], **_attributes(row, "gene"))
    for name in _for_xml(ends[~ends.isin(result.targets["gene"])].drop_duplicates().to_frame("name"))["name"]:
        graph.add_node(name, name=name)
    for row in _for_xml(result.perturbations).to_dict("records"):
        if row["perturbation"] in graph:
            graph.nodes[row["perturbation"]].update(_attributes(row, "perturbation", "measured"))
    for row in _for_xml(result.edges).assign(evidence=evidence_of(result.edges)).to_dict("records"):
        graph.add_edge(row["predictor"], row["target"], **_attributes(row, "predictor", "target"))
    renamed = {
        name: f"network_{name}" for name in result.network if name not in ("predictor", "target", "relation", "via")
    }
    for row in _for_xml(result.network).rename(columns=renamed).to_dict("records"):
        if with_network or graph.has_edge(row["predictor"], row["target"]):
            graph.add_edge(
                row["predictor"], row["target"], **_attributes(row, "predictor", "target", "network_verdict")
            )
    networkx.write_graphml(graph, path)
