"""The shared programs, as the summary and programs.h5ad give them."""

from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import false_discovery_control

from wellspec._results.findings import Findings
from wellspec_core.unstable import LEAST_PERTURBED_CELLS, MOVED_LEVEL, GeneEffects, two_sided_p

_TOP_GENES = 10
_TOP_PERTURBATIONS = 10


class ProgramGene(TypedDict):
    gene: str
    correlation: float


class ProgramMover(TypedDict):
    perturbation: str
    shift: float  # in standard deviations of the controls
    q: float


class ProgramSummary(TypedDict):
    name: str
    variance_share: float  # of the genes that it was sought among
    reliability: float
    top_genes: list[ProgramGene]
    perturbations_moving: int
    moved_by: list[ProgramMover]
    gene_set: NotRequired[str | None]  # of --gene-sets


def _name(number: int) -> str:
    return f"program_{number + 1}"


def _movers(effects: GeneEffects, names: list[str], cells: Any) -> list[ProgramMover]:
    """The perturbations that move a program, the largest shift first."""
    tested = np.flatnonzero(~np.isnan(effects.z) & ~np.isnan(effects.log2fc) & (cells >= LEAST_PERTURBED_CELLS))
    movers = []
    for row, q in zip(tested, false_discovery_control(two_sided_p(effects.z[tested])), strict=True):
        if q <= MOVED_LEVEL:
            movers.append(ProgramMover(perturbation=names[row], shift=float(effects.log2fc[row]), q=float(q)))
    return sorted(movers, key=lambda mover: -abs(mover["shift"]))


def program_summaries(findings: Findings) -> list[ProgramSummary]:
    """Each program's top genes, and the perturbations that move it."""
    programs, activities = findings.programs.programs, findings.activities
    names = [findings.experiment.genes.names[gene] for gene in findings.programs.genes]
    summaries = []
    for number, loadings in enumerate(programs.loadings.T):
        strongest = np.argsort(-np.abs(loadings), kind="stable")[:_TOP_GENES]
        movers = []
        of_program = None if activities is None else activities.read(number).effects
        if of_program is not None and findings.effects is not None:
            movers = _movers(of_program, findings.effects.names, findings.effects.cells)
        summaries.append(
            ProgramSummary(
                name=_name(number),
                variance_share=float(np.square(loadings).mean()),
                reliability=float(programs.reliabilities[number]),
                top_genes=[ProgramGene(gene=names[gene], correlation=float(loadings[gene])) for gene in strongest],
                perturbations_moving=len(movers),
                moved_by=movers[:_TOP_PERTURBATIONS],
                gene_set=findings.experiment.gene_sets.best_for([names[gene] for gene in strongest], names),
            )
        )
    return summaries


def program_scores(findings: Findings) -> Any:
    """AnnData of cells by programs, in the input's order; None if there are no programs."""
    activities, experiment = findings.activities, findings.experiment
    if activities is None:
        return None
    order = np.argsort(findings.compared.rows)
    rows = findings.compared.rows[order]
    scores = np.empty((len(rows), len(activities.pieces)), np.float32)
    for number, activity in enumerate(activities):
        scores[:, number] = activity.scores[order]
    cells = experiment.source.obs.index[rows].astype(str).astype(object).rename(None)
    labels = pd.Categorical(experiment.readings[0].labels[rows])
    obs = pd.DataFrame({"label": labels, "is_control": experiment.readings[0].is_control[rows]}, cells)
    var = pd.DataFrame(index=pd.Index([_name(number) for number in range(scores.shape[1])], dtype=object))
    genes = pd.Index([experiment.genes.names[gene] for gene in findings.programs.genes], dtype=object)
    loadings = pd.DataFrame(findings.programs.programs.loadings, genes, var.index)
    return AnnData(scores, obs=obs, var=var, uns={"loadings": loadings})
