"""A finished screen."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict

import pandas as pd

from wellspec._results.answers.terminal import describe
from wellspec._results.columns import GuideRow, NetworkRow, PerturbationRow
from wellspec._results.combinations import combination_summary, combinations_of
from wellspec._results.evidence import in_order_of_support
from wellspec._results.exports import annotate, write_graphml
from wellspec._results.findings import Findings
from wellspec._results.guides import guides_table, specificity
from wellspec._results.network import knockdown_network_table, network_summary
from wellspec._results.perturbations import perturbation_results
from wellspec._results.programs import program_scores
from wellspec._results.scorecard import Scorer, in_order_of_merit
from wellspec._results.stored_anndata import ReadOnUse, opened, unread
from wellspec._results.summary import RunFacts, Summary, SummaryParts, summarise, upgraded
from wellspec._results.tables.build import blankets_table, edges_table, network_table, targets_table
from wellspec._results.tables.csv_files import read_csv
from wellspec._results.tables.frames import as_table
from wellspec._storage.contents.edge_checks import EdgeCheck
from wellspec._storage.contents.sketches import Packed
from wellspec._storage.folder import read_json
from wellspec._storage.migrations import earlier_checks
from wellspec._storage.nodes import Records
from wellspec._storage.store import Store
from wellspec.errors import InputError, one_line

_NOTEBOOK_COLUMNS = [
    "predictor",
    "target",
    "verdict",
    "effect",
    "knockdown_verdict",
    "observed_log2fc",
    "background_rate",
]
_NOTEBOOK_ROWS = 10


class EdgeSketch(TypedDict):
    """The plot data of one edge."""

    fit: list[Packed]
    forward: Packed | None
    reverse: Packed | None


@dataclass(eq=False, repr=False)
class Result:
    """The tables and summary of a screen. docs/reference.md describes every column.

    A large `effects`, `programs` or `combinations` is read from the run's folder when it is first used.

    Examples
    --------
    >>> confirmed = result.edges[result.edges["knockdown_verdict"] == "confirmed"]
    >>> len(confirmed) == result.summary["evidence"]["confirmed"]["count"]
    True
    """

    edges: pd.DataFrame
    targets: pd.DataFrame
    blankets: pd.DataFrame
    summary: Summary
    sketches: dict[tuple[str, str], EdgeSketch] = field(default_factory=dict)  # by target and predictor
    perturbations: pd.DataFrame = field(default_factory=lambda: as_table(PerturbationRow, []))
    effects: Any = ReadOnUse()  # noqa: RUF009  # AnnData, perturbations by genes
    programs: Any = ReadOnUse()  # noqa: RUF009  # AnnData, cells by programs
    guides: pd.DataFrame = field(default_factory=lambda: as_table(GuideRow, []))
    combinations: Any = ReadOnUse()  # noqa: RUF009  # AnnData, pairs of targets by genes
    network: pd.DataFrame = field(default_factory=lambda: as_table(NetworkRow, []))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Result)
            and self.edges.equals(other.edges)
            and self.targets.equals(other.targets)
            and self.blankets.equals(other.blankets)
            and self.perturbations.equals(other.perturbations)
            and self.guides.equals(other.guides)
            and self.network.equals(other.network)
            and self.summary == other.summary
        )

    def __repr__(self) -> str:
        return describe(self.summary, self.perturbations)

    def _repr_html_(self) -> str:
        shown = in_order_of_support(self.edges)[_NOTEBOOK_COLUMNS].head(_NOTEBOOK_ROWS)
        table = shown.to_html(index=False, na_rep="", float_format="{:.3g}".format)
        return f"<pre>{escape(repr(self))}</pre>{table}"

    def to_anndata(self, adata: Any, *, key: str = "wellspec") -> None:
        """Write the result into `adata`, in place. Genes and cells are matched by name, in any subset or order.

        - `var` gets the columns of `targets`, as `{key}_status` and so on.
        - `varp` gets `{key}_effect`, `{key}_well_specified`, `{key}_confirmed`, `{key}_contradicted` and
          `{key}_direct`, which holds the direct log2 fold changes. The predictor is in the row.
        - `uns[key]` gets the tables `edges`, `blankets`, `perturbations`, `guides` and `network`, and `summary` as JSON
        text. - If there are programs, `varm["{key}_programs"]` gets their loadings, and `obsm["X_{key}_programs"]` the
        cells'
          scores, which are also in `obs` as `{key}_program_1` and so on. Cells that the screen left out have NaN and
          a false `obs["{key}_scored"]`: drop them before scanpy's `neighbors`.

        Examples
        --------
        >>> result.to_anndata(adata)
        >>> adata.obsm["X_wellspec_programs"].shape == (adata.n_obs, len(result.summary["programs"]))
        True
        """
        annotate(self, adata, key)

    def to_graphml(self, path: str | PathLike[str], *, network: bool = False) -> None:
        """Write the network for Cytoscape, with arrows from predictor to target.

        An arrow has the columns of `edges`, and its kind of `evidence`. A gene has those of `targets`, and of
        `perturbations` if it was perturbed. An edge that is in `network` too has its `relation` and `via`, and its
        other columns as `network_score` and so on. With `network=True`, every row of that table gets an arrow as well.

        Examples
        --------
        >>> import networkx
        >>> result.to_graphml("network.graphml")
        >>> networkx.read_graphml("network.graphml").number_of_edges() == len(result.edges)
        True
        """
        write_graphml(self, path, network)


def _sketches(edges: pd.DataFrame, by_target: Iterable[list[EdgeCheck]]) -> dict[tuple[str, str], EdgeSketch]:
    listed = set(zip(edges["target"], edges["predictor"], strict=True))
    sketches = {}
    for checks in by_target:
        for check in checks:
            edge = check.target, check.predictor
            if edge in listed:
                sketches[edge] = EdgeSketch(
                    fit=check.fit_sketch, forward=check.forward.sketch, reverse=check.reverse.sketch
                )
    return sketches


def assemble(findings: Findings, facts: RunFacts) -> Result:
    """The result of the stages. Its effects are still `EffectsOnDisk`."""
    targets = targets_table(findings)
    edges = edges_table(findings)
    perturbations, effects = perturbation_results(findings)
    scorecard = None
    if effects is not None:
        scorer = Scorer(effects, in_order_of_merit(edges), network_table(findings), effects.tallied_blocks())
        perturbations["genes_moved"] = pd.array(effects.tally.genes_moved, "Int64")
        edges["background_rate"] = scorer.background_rates()
        scorecard = scorer.scorecard()
    guides, combinations = guides_table(findings), combinations_of(findings)
    checks = specificity(findings, perturbations, guides, 0 if effects is None else effects.tally.nearby_effects)
    network = knockdown_network_table(findings, edges)
    parts = SummaryParts(scorecard, checks, combination_summary(combinations), network_summary(findings, network))
    summary = summarise(findings, targets, edges, perturbations, parts, facts)
    sketches = _sketches(edges, findings.checks.records.values())
    blankets, programs = blankets_table(findings), program_scores(findings)
    return Result(
        edges, targets, blankets, summary, sketches, perturbations, effects, programs, guides, combinations, network
    )


def _stored_checks(store: Store, summary: Summary) -> dict[int, list[EdgeCheck]]:
    select_node = store.path / summary["cache"]["select"]
    validate_node = store.path / summary["cache"]["validate"]
    checks: dict[int, list[EdgeCheck]] = dict(Records(validate_node, 0, list[EdgeCheck]))
    return checks or earlier_checks(select_node, validate_node)


def load(out: str | PathLike[str]) -> Result:
    """Open a finished run's folder.

    Returns
    -------
    What `screen` returned. If cache.zarr has been deleted the tables are whole, but an edge's plots are gone.

    Examples
    --------
    >>> result = wellspec.load("screen")
    >>> result.edges.columns[:3].tolist()
    ['target', 'predictor', 'verdict']
    """
    folder = Path(out).expanduser()
    store = Store(folder)
    store.facts()  # Refuses a newer format.
    stored_summary = read_json(folder / "summary.json")
    if "cache" not in stored_summary:
        raise InputError(f"{folder} holds no finished screen; `wellspec status` shows how far a run there has got.")
    try:
        edges = read_csv(folder / "edges.csv")
        summary = upgraded(stored_summary, edges)
        targets = read_csv(folder / "targets.csv")
        blankets = read_csv(folder / "blankets.csv")
        sketches = _sketches(edges, _stored_checks(store, summary).values())
        result = Result(edges, targets, blankets, summary, sketches)
        if "perturbations.csv" in summary["files"]:
            result.perturbations = read_csv(folder / "perturbations.csv")
        if "effects.h5ad" in summary["files"]:
            result.effects = opened(folder / "effects.h5ad")
            summary["input"].setdefault("value_scale", unread(result, "effects").uns["scale"])
        if "guides.csv" in summary["files"]:
            result.guides = read_csv(folder / "guides.csv")
        if "network.csv" in summary["files"]:
            result.network = read_csv(folder / "network.csv")
        if "combinations.h5ad" in summary["files"]:
            result.combinations = opened(folder / "combinations.h5ad")
        if "programs.h5ad" in summary["files"]:
            result.programs = opened(folder / "programs.h5ad")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"The tables in {folder} cannot be read ({one_line(error)}); run again to rewrite them."
        ) from None
    return result
