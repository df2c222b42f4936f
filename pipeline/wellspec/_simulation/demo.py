"""The demo: simulate a small screen, run it, and score the verdicts against the truth."""

from functools import partial
from pathlib import Path

from wellspec._api import screen
from wellspec._results.result import Result
from wellspec._results.wording import words
from wellspec._simulation.simulator import simulate, true_relation
from wellspec._storage.folder import claim
from wellspec._storage.hdf5 import write_h5ad
from wellspec_core import VERDICTS

_FILE = "simulated.h5ad"


def demo(out: Path, **options: object) -> tuple[Result, str]:
    """The result, and a table of its verdicts by the true relation of each edge's genes."""
    adata = simulate(genes=24, controls=5000, cells_per_knockdown=150, median_count=300)
    with claim(out, [_FILE]) as folder:
        folder.publish({_FILE: partial(write_h5ad, adata)})
    result = screen(out / _FILE, out=out, **options)  # type: ignore[arg-type]
    relation, verdicts = true_relation(result.edges, adata), result.edges["verdict"]
    lines = [
        f"Against the truth ({adata.varp['true_edges'].nnz} true edges; deep counts, about 300 a gene and cell):",
        f"{'':<20}{'true edge':>11}{'reversed':>11}{'indirect':>11}",
    ]
    for verdict in VERDICTS:
        counts = (((verdicts == verdict) & (relation == kind)).sum() for kind in ("true", "reversed", "indirect"))
        lines.append(f"{words(verdict):<20}" + "".join(f"{count:>11}" for count in counts))
    return result, "\n".join(lines)
