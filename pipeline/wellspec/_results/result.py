"""A finished screen, and its conversions."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._results.summary import describe
from wellspec._results.tables import read_csv
from wellspec._storage.folder import read_json
from wellspec._storage.store import Records, Store
from wellspec.errors import InputError, listing, one_line


def collect_sketches(
    edges: pd.DataFrame, selections: Mapping[int, Any], checks: Mapping[int, Any]
) -> dict[tuple[str, str], dict[str, Any]]:
    """The plot data of each edge, by target and predictor."""
    sketches, listed = {}, set(zip(edges["target"], edges["predictor"], strict=True))
    for gene in selections.keys() & checks.keys():
        record = selections[gene]
        for predictor, fit, check in zip(record["predictors"], record["sketches"], checks[gene], strict=True):
            if (edge := (record["target"], predictor)) in listed:
                sketches[edge] = {
                    "fit": fit,
                    "forward": check.get("forward_sketch"),
                    "reverse": check.get("reverse_sketch"),
                }
    return sketches


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """With the types that every AnnData version can write."""
    numbers = [name for name in table if table[name].dtype in ("Int64", "boolean")]
    stored = table.astype(dict.fromkeys(numbers, float))
    stored = stored.astype({name: "category" for name in table if table[name].dtype == "object"})
    return stored.set_axis(pd.Index(list(map(str, range(len(table)))), dtype=object))


@dataclass(eq=False, repr=False)
class Result:
    """The tables and summary of a screen. docs/reference.md describes every column."""

    edges: pd.DataFrame
    targets: pd.DataFrame
    blankets: pd.DataFrame
    summary: dict[str, Any]
    sketches: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Result)
            and all(getattr(self, name).equals(getattr(other, name)) for name in ("edges", "targets", "blankets"))
            and self.summary == other.summary
        )

    def __repr__(self) -> str:
        return describe(self.summary)

    def _repr_html_(self) -> str:
        best = self.edges.sort_values(["verdict", "rank"], ascending=[False, True], kind="stable")
        shown = best[["target", "predictor", "verdict", "effect", "forward_p", "reverse_p"]].head(10)
        return f"<pre>{escape(repr(self))}</pre>{shown.to_html(index=False, na_rep='', float_format='{:.3g}'.format)}"

    def to_anndata(self, adata: Any, *, key: str = "wellspec") -> None:
        """Write the result into `adata`, in place. Genes are matched by name, so it may be a subset or reordered.

        `var` gets the columns of `targets`, as `{key}_status` and so on. `varp` gets `{key}_effect` and
        `{key}_well_specified`, with the predictor in the row and the target in the column. `uns[key]` gets the
        tables `edges` and `blankets`, and `summary` as JSON text.
        """
        genes = pd.Index(adata.var_names)
        if not genes.is_unique:
            raise InputError("adata has repeated gene names; call adata.var_names_make_unique() first.")
        if not genes.isin(self.targets["gene"]).any():
            raise InputError(f"adata has none of the screen's genes, which are {listing(self.targets['gene'], 5)}.")
        for name, values in (
            _storable(self.targets).set_axis(self.targets["gene"]).drop(columns="gene").reindex(genes).items()
        ):
            adata.var[f"{key}_{name}"] = values
        rows, columns = (genes.get_indexer(self.edges[side]) for side in ("predictor", "target"))
        for name, values in (
            ("effect", self.edges["effect"]),
            ("well_specified", self.edges["verdict"] == "well_specified"),
        ):
            shown = (rows >= 0) & (columns >= 0) & (values != 0).to_numpy()
            entries = values.to_numpy()[shown], (rows[shown], columns[shown])
            adata.varp[f"{key}_{name}"] = sparse.csr_matrix(entries, shape=(len(genes), len(genes)))
        adata.uns[key] = {
            "edges": _storable(self.edges),
            "blankets": _storable(self.blankets),
            "summary": json.dumps(self.summary),
        }

    def to_graphml(self, path: str | PathLike[str]) -> None:
        """Write the network for Cytoscape, with arrows from predictor to target and the tables' columns."""
        import networkx

        def filled(row: Mapping[Any, Any], *without: str) -> dict[str, Any]:
            values = {
                name: value for name, value in row.items() if name not in without and not pd.isna(value) and value != ""
            }
            return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}

        graph = networkx.DiGraph()
        linked = self.targets["gene"].isin([*self.edges["target"], *self.edges["predictor"]])
        for row in self.targets[linked].to_dict("records"):
            graph.add_node(row["gene"], name=row["gene"], **filled(row, "gene"))
        for row in self.edges.to_dict("records"):
            graph.add_edge(row["predictor"], row["target"], **filled(row, "predictor", "target"))
        networkx.write_graphml(graph, path)


def load(out: str | PathLike[str]) -> Result:
    """Open a finished run's folder.

    Returns
    -------
    What `screen` returned. If cache.zarr has been deleted the tables are whole, but there is nothing to plot.
    """
    folder = Path(out).expanduser()
    store, summary = Store(folder), read_json(folder / "summary.json")
    store.facts()
    if "cache" not in summary:
        raise InputError(f"{folder} holds no finished screen; `wellspec status` shows how far a run there has got.")
    try:
        edges, targets, blankets = (read_csv(folder / f"{name}.csv") for name in ("edges", "targets", "blankets"))
        stages = [dict(Records(store.path / summary["cache"][stage], 0)) for stage in ("select", "validate")]
        return Result(edges, targets, blankets, summary, collect_sketches(edges, *stages))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"The tables in {folder} cannot be read ({one_line(error)}); run again to rewrite them."
        ) from None
