"""The demo: simulate a small screen, run it, and score the results against the truth."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from wellspec._api import screen
from wellspec._results.evidence import EvidenceKind, evidence_of
from wellspec._results.result import Result
from wellspec._results.wording import words
from wellspec._simulation.simulator import simulate, true_relation
from wellspec._storage.folder import claim
from wellspec._storage.hdf5 import write_h5ad
from wellspec_core.unstable import CONFIRMED, CONTRADICTED, RELATIONS, VERDICTS

_FILE = "simulated.h5ad"
_GENES = 100  # the fewest in which programs can be told from edges
_COUNT_RANGE = 3, 30  # as in a panel of well-expressed genes
_MIN_DETECTION = 0.05  # for either method: at these counts hardly a gene is seen in every cell, as the paper asks
_RELATIONS = {"true": "true edge", "reversed": "reversed", "indirect": "neither"}
_LABEL_WIDTH, _COLUMN_WIDTH = 24, 11


def _line(label: str, cells: list[str]) -> str:
    return f"{label:<{_LABEL_WIDTH}}" + "".join(f"{cell:>{_COLUMN_WIDTH}}" for cell in cells)


def _row(label: str, relations: pd.Series) -> str:
    return _line(label, [str((relations == kind).sum()) for kind in _RELATIONS])


def _against_truth(result: Result, adata: Any) -> str:
    edges, network = result.edges, result.network
    of_network = true_relation(network, adata)
    relations = true_relation(edges, adata)
    confirmed = edges[evidence_of(edges) == EvidenceKind.CONFIRMED]
    predictors = adata.var_names.get_indexer(confirmed["predictor"])
    targets = adata.var_names.get_indexer(confirmed["target"])
    truly_moved = adata.varp["true_moves"].toarray()[predictors, targets].sum()
    low, high = _COUNT_RANGE
    return "\n".join(
        [
            f"Against the truth ({adata.varp['true_edges'].nnz} true edges; {low} to {high} counts a gene and cell, "
            "with shared programs):",
            _line("By the controls", list(_RELATIONS.values())),
            *(_row(f"  {words(verdict)}", relations[edges["verdict"] == verdict]) for verdict in VERDICTS),
            "By the knockdowns",
            *(_row(f"  {name}", relations[edges["knockdown_verdict"] == name]) for name in (CONFIRMED, CONTRADICTED)),
            "Network of the knockdowns",
            *(_row(f"  {words(name)}", of_network[network["relation"] == name]) for name in RELATIONS),
            f"In {truly_moved} of the {len(confirmed)} confirmed edges the knockdown truly moves the target, directly "
            "or not.",
        ]
    )


def demo(out: Path, **options: object) -> tuple[Result, str]:
    """The result, and a table of its verdicts by the true relation of each edge's genes."""
    adata = simulate(
        realistic=True,
        genes=_GENES,
        controls=4000,
        cells_per_knockdown=150,
        knockdowns=60,
        true_edges=30,
        batches=4,
        count_range=_COUNT_RANGE,
    )
    with claim(out, [_FILE]) as folder:
        folder.publish({_FILE: partial(write_h5ad, adata)})
    result = screen(out / _FILE, out=out, min_detection=_MIN_DETECTION, **options)  # type: ignore[arg-type]
    return result, _against_truth(result, adata)
