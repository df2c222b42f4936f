"""A Perturb-seq screen from a known network."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from wellspec._simulation.dense_network import dense_network_screen
from wellspec._simulation.realistic import RealisticScreen, Sizes
from wellspec._storage.hdf5 import open_hdf5, write_h5ad
from wellspec._storage.store import write_atomically
from wellspec.errors import InputError

_PLAIN_GENES, _REALISTIC_GENES = 30, 300  # programs need many genes
_KINETIC_GENES = 100  # it follows every molecule, which is slow
_PLAIN_MEDIAN_COUNT = 5


def _sizes(
    realistic: bool, genes: int | None = None, controls: int = 4000, cells_per_knockdown: int = 100, **others: Any
) -> Sizes:
    if genes is None and others.get("kinetic"):
        genes = _KINETIC_GENES
    if genes is None:
        genes = _REALISTIC_GENES if realistic else _PLAIN_GENES
    sizes = Sizes(genes, controls, cells_per_knockdown, **others)
    counts_are_valid = sizes.median_count is None or 0 < sizes.median_count <= 1e5
    if genes < 2 or controls < 20 or cells_per_knockdown < 0 or not counts_are_valid:
        raise InputError(
            "A simulation needs at least 2 genes, 20 controls, no negative number of cells "
            "and a median count above 0 and up to 100,000."
        )
    for name in "count_range", "knockdowns", "true_edges", "batches", "pairs", "guides_per_cell", "artefacts":
        if not realistic and getattr(sizes, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} belongs to the realistic simulation; add --realistic.")
    return sizes


def _plain(sizes: Sizes) -> Any:
    median_count = sizes.median_count or _PLAIN_MEDIAN_COUNT
    return dense_network_screen(sizes.genes, sizes.controls, sizes.cells_per_knockdown, median_count, sizes.seed)


def simulate(
    *,
    genes: int | None = None,
    controls: int = 4000,
    cells_per_knockdown: int = 100,
    median_count: float | None = None,
    seed: int = 0,
    realistic: bool = False,
    count_range: tuple[float, float] | None = None,
    knockdowns: int | None = None,
    true_edges: int | None = None,
    batches: int | None = None,
    kinetic: bool = False,
    pairs: int | None = None,
    guides_per_cell: float | None = None,
    artefacts: Sequence[str] | None = None,
) -> Any:
    """Simulate counts with nonlinear effects, hidden confounders, depth, batches and incomplete knockdowns.

    In the plain simulation each gene has up to two parents. Its log rate is a sum of curves in theirs, noise and, for
    30% of the genes, a hidden factor shared with about four others. A knockdown lowers the rate by 50% to 90%, fails in
    15% of its cells, and acts on the gene's descendants. One curve in three is U-shaped, so not every child moves.

    In the realistic one, counts are spread as in K562, three genes in four follow a skewed or cyclic program, and true
    edges are few. Each gene has three guides. A tenth each of the genes, guides and cells are not knocked down after
    all, and a tenth of the knockdowns stress the cell.

    The kinetic one has the same guides and batches, but shares none of the method's assumptions. Molecules are made in
    bursts, decay one by one and are captured at random. Regulators activate or repress along Hill curves, and the
    network has hubs, cascades and feedback.

    Parameters
    ----------
    genes, controls, cells_per_knockdown
        The size. By default there are 30 genes, 300 realistic ones or 100 kinetic ones.
    median_count
        The typical gene's count in a typical cell: by default 5, or K562's. Genes vary widely around it.
    seed
        The source of all randomness.
    realistic
        Chooses the realistic simulation, to which the rest belong.
    count_range
        The least and the greatest mean count, in place of K562's spread.
    knockdowns, true_edges, batches
        By default every gene has a knockdown, there is an edge for four genes, and a batch for 222 controls.
    kinetic
        Chooses the kinetic simulation. It takes the realistic one's options, and by default has an edge for each gene.
    pairs
        How many pairs of the knockdowns also have cells.
    guides_per_cell
        Gives every cell about this many guides at random, in place of controls and singles.
    artefacts
        Any of "off-target" (a tenth of the guides also lower another gene), "guides", "wells" or "clones" (each gene
        varies by 15% between those), "escapers" (up to 80% of a gene's cells) and "neighbours" (a tenth of the genes
        share a promoter). `uns["guides"]` then has each guide's truth.

    Returns
    -------
    An AnnData object with counts in `X`; `obs` columns `perturbation`, `batch` and `UMI_count`, the total of a
    whole cell of which these genes are a part; and `varp["true_edges"]`, nonzero from a parent's row to its child's
    column. The plain one has `var["hidden_factor"]`, which is -1 for none. The realistic one has `obs["guide"]`;
    `var` columns `mean_count`, `program`, `knockdown_worked` and `knockdown_stresses`; and, from a knockdown's row to a
    gene's column, `varp["true_moves"]` and `varp["true_log2fc"]`. The kinetic one has those but `program` and
    `true_log2fc`, and its `true_moves` marks every gene that a path leads to, however little it moves.

    Examples
    --------
    >>> adata = wellspec.simulate(realistic=True, genes=20, controls=500, knockdowns=5, cells_per_knockdown=40)
    >>> adata.shape
    (700, 20)
    >>> adata.varp["true_edges"].nnz
    5
    """
    realistic = realistic or kinetic
    sizes = _sizes(
        realistic,
        genes,
        controls,
        cells_per_knockdown,
        seed=seed,
        median_count=median_count,
        count_range=count_range,
        knockdowns=knockdowns,
        true_edges=true_edges,
        batches=batches,
        kinetic=kinetic,
        pairs=pairs,
        guides_per_cell=guides_per_cell,
        artefacts=artefacts.split(",") if isinstance(artefacts, str) else artefacts,
    )
    return RealisticScreen(sizes).in_memory() if realistic else _plain(sizes)


def _is_a_simulation(path: Path) -> bool:
    with suppress(OSError), open_hdf5(path) as file:
        return "uns/simulation/median_count" in file
    return False


def write_simulation(path: Path, realistic: bool = False, **arguments: Any) -> str:
    """Simulate into an h5ad file, replacing only an earlier simulation."""
    if path.suffix != ".h5ad":
        raise InputError(f"The simulation is written as h5ad, so {path} must end in .h5ad.")
    if path.exists() and not _is_a_simulation(path):
        raise InputError(f"{path} exists and is not a wellspec simulation; choose another name.")
    realistic = realistic or arguments.get("kinetic", False)
    sizes = _sizes(realistic, **arguments)
    write = RealisticScreen(sizes).write if realistic else partial(write_h5ad, _plain(sizes))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, write)
    with open_hdf5(path) as file:
        cells, genes = file["X"].shape
        edges = len(file["varp/true_edges/data"])
    return f"Wrote {cells:,} cells by {genes:,} genes, with {edges:,} true edges, to {path}."


def true_relation(edges: pd.DataFrame, adata: Any) -> pd.Series:
    """For each edge of a screen of a simulation: "true", "reversed" or "indirect" (which includes confounded)."""
    truth = sparse.dok_matrix(adata.varp["true_edges"])
    predictors = adata.var_names.get_indexer(edges["predictor"])
    targets = adata.var_names.get_indexer(edges["target"])
    relations = []
    for predictor, target in zip(predictors, targets, strict=True):
        if truth[predictor, target]:
            relations.append("true")
        elif truth[target, predictor]:
            relations.append("reversed")
        else:
            relations.append("indirect")
    return pd.Series(relations, edges.index, dtype=object)
