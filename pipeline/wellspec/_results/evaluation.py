"""Score any edge list against a run's perturbations."""

from collections import Counter
from os import PathLike
from pathlib import Path
from textwrap import fill

import pandas as pd

from wellspec._input.edge_list import as_edges, read_edge_file
from wellspec._results.moves import blocks_of
from wellspec._results.result import Result
from wellspec._results.scorecard import Scorecard, Scorer, scorecard_table
from wellspec._results.stored_anndata import unread
from wellspec._results.tables.csv_files import without_guard
from wellspec.errors import InputError, listing

# Some tools list nearly every pair. Only this share of all pairs, the best, is then kept out of the background.
_MOST_EXCLUDED = 0.5
_LEAST_EDGES_OF_NETWORK = 10
_CIRCULAR = (
    "These edges are all in this run's network.csv. If they were taken from it, this score is circular: they were "
    "chosen for showing an effect in the same knockdowns. Score them on another screen."
)


class Evaluation(Scorecard):
    """A scorecard, and what was left out of it."""

    unknown_genes: list[str]
    edges_with_unknown_genes: int
    repeated_or_self_edges: int
    is_circular: bool  # whether the list is this run's own network, or a part of it


def _respelt(names: pd.Series, known: set[str]) -> pd.Series:
    """The run's spelling of each name, where only its case or a spreadsheet's guard differs."""
    cases = Counter(name.lower() for name in known)
    by_case = {name.lower(): name for name in known if cases[name.lower()] == 1}
    spelling = {}
    for name in names.unique():
        plain = without_guard(name)
        spelling[name] = name if name in known else by_case.get(plain.lower(), plain)
    return names.map(spelling).astype(object)


def _is_own_network(table: pd.DataFrame, usable: pd.DataFrame, network: pd.DataFrame) -> bool:
    """A few edges may all be significant because they are true."""
    shared = usable[["predictor", "target"]].merge(network[["predictor", "target"]])
    has_its_columns = "relation" in table or "direct_log2fc" in table
    return 0 < len(shared) == len(usable) and (has_its_columns or len(usable) >= _LEAST_EDGES_OF_NETWORK)


def evaluate(result: Result, edges: pd.DataFrame | str | PathLike[str], *, encoding: str | None = None) -> Evaluation:
    """Score any list of edges against the perturbations of a screen.

    Parameters
    ----------
    result
        From `screen` or `load`.
    edges
        A table or a CSV or TSV file with the columns `predictor` and `target`, or GRNBoost2's `TF`, `target` and
        `importance`. Edges are ranked by `rank`, else by the size of `importance`, `score` or `weight`, else by their
        order. An edge's sign is that of `predicted_log2fc`, or else of the pair's correlation in the controls.
    encoding
        Of the file, if it is not UTF-8, UTF-16 or cp1252.

    Returns
    -------
    A dictionary like `result.summary["scorecard"]`, which also has `unknown_genes`, `edges_with_unknown_genes`,
    `repeated_or_self_edges` and `is_circular`.

    Examples
    --------
    The screen's own edges, turned round:

    >>> turned = result.edges[["predictor", "target"]].set_axis(["target", "predictor"], axis=1)
    >>> evaluation = wellspec.evaluate(result, turned)
    >>> evaluation["all"]["edges"] == len(turned)
    True
    """
    effects = unread(result, "effects")
    if effects is None:
        raise InputError(
            "This run has no effects of perturbations to score against; screen a file with perturbed cells, or run "
            "the screen again if the folder is from an earlier wellspec."
        )
    known = {*result.targets["gene"], *result.perturbations["perturbation"]}
    table = edges if isinstance(edges, pd.DataFrame) else read_edge_file(Path(edges).expanduser(), known, encoding)
    listed = as_edges(table)
    ends = ["predictor", "target"]
    for end in ends:
        listed[end] = _respelt(listed[end], known)
    is_known = listed[ends].isin(known).all(axis=1)
    unknown = sorted({*listed["predictor"], *listed["target"]} - known)
    if len(listed) and not is_known.any():
        raise InputError(
            f"No edge joins two of the run's genes: the list has {listing(unknown, 3)} and the run has "
            f"{listing(result.targets['gene'], 3)}; use the same kind of name in both."
        )
    usable = listed[is_known & (listed["predictor"] != listed["target"])].drop_duplicates(ends)
    screened = effects.var_names[effects.var.get("screened", slice(None))]
    is_tested = usable["predictor"].isin(effects.obs_names) & usable["target"].isin(screened)
    screened_pairs = len(effects.obs_names) * len(screened)
    excluded = usable[is_tested].head(int(_MOST_EXCLUDED * screened_pairs))
    scorecard = Scorer(effects, usable, excluded, blocks_of(effects)).scorecard()
    is_circular = _is_own_network(table, usable, result.network)
    if is_circular:
        scorecard["sentence"] = f"{_CIRCULAR} {scorecard['sentence']}"
    return Evaluation(
        **scorecard,
        is_circular=is_circular,
        unknown_genes=unknown,
        edges_with_unknown_genes=int((~is_known).sum()),
        repeated_or_self_edges=int(is_known.sum()) - len(usable),
    )


def describe_evaluation(evaluation: Evaluation) -> str:
    """What `wellspec evaluate` prints."""
    everything, unknown = evaluation["all"], evaluation["unknown_genes"]
    parts = [fill(evaluation["sentence"], 100)]
    if everything["tested"]:
        parts.append(scorecard_table(evaluation).to_string(index=False))
    notes = [
        f"{everything['tested']:,} of {everything['edges']:,} edges have a screened target and a perturbation of their "
        f"predictor. An effect is p <= {evaluation['level']}; brackets hold 95% intervals."
    ]
    if unknown:
        notes.append(
            f"{len(unknown):,} gene(s) are not in the run, so {evaluation['edges_with_unknown_genes']:,} edge(s) were "
            f"left out: {listing(unknown, 30)}."
        )
    if evaluation["repeated_or_self_edges"]:
        notes.append(f"{evaluation['repeated_or_self_edges']:,} repeated edge(s) or self-loop(s) were left out.")
    return "\n\n".join([*parts, *(fill(note, 100) for note in notes)])
