"""guides.csv, and the summary of all that tells a gene's effect from its guide's, its well's or its neighbour's."""

from typing import TypedDict

import numpy as np
import pandas as pd

from wellspec._results.columns import GuideRow
from wellspec._results.findings import Findings
from wellspec._results.tables.frames import as_table
from wellspec._stages.specificity import ACTIVE
from wellspec_core.unstable import DISCORDANT, OF_CONTROLS, WEAK, p_values_of

_CONTROL_NAME = "non-targeting"


class Specificity(TypedDict):
    """Counts are of perturbations, unless their names say otherwise."""

    guide_column: str | None
    with_guides: int
    one_guide: int
    weak_guides: int
    discordant_guides: list[str]
    active_control_guides: list[str]
    sample_column: str | None
    own_sample: int
    many_escape: int
    with_position: int
    nearby_effects: int


def guides_table(findings: Findings) -> pd.DataFrame:
    """The targeting guides by perturbation, and then the control guides."""
    effects, compared = findings.effects, findings.compared
    if effects is None:
        return as_table(GuideRow, [])
    guides, checks = compared.guides, effects.guides
    cells = guides.members[compared.is_compared].getnnz(axis=0)
    rows = []
    for guide in np.argsort(guides.parents == OF_CONTROLS, kind="stable"):
        parent = guides.parents[guide]
        log2fc, z = checks.on_target_log2fc[guide], checks.on_target_z[guide]
        if parent != OF_CONTROLS and cells[guide] == effects.cells[parent]:
            log2fc, z = effects.on_target.log2fc[parent], effects.on_target.z[parent]
        rows.append(
            GuideRow(
                guide=guides.names[guide],
                perturbation=_CONTROL_NAME if parent == OF_CONTROLS else effects.names[parent],
                n_cells=int(cells[guide]),
                on_target_log2fc=float(log2fc),
                on_target_p=float(p_values_of(z)),
                strength=checks.strength[guide],
                status=str(checks.status[guide]),
            )
        )
    return as_table(GuideRow, rows)


def specificity(
    findings: Findings, perturbations: pd.DataFrame, guides: pd.DataFrame, nearby_effects: int
) -> Specificity | None:
    """None if there are no perturbations."""
    experiment = findings.experiment
    if findings.effects is None or perturbations.empty:
        return None
    return Specificity(
        guide_column=None if experiment.guides is None else str(experiment.guides.name),
        with_guides=int(perturbations["n_guides"].count()),
        one_guide=int((perturbations["n_guides"] == 1).sum()),
        weak_guides=int((guides["status"] == WEAK).sum()),
        discordant_guides=guides.loc[guides["status"] == DISCORDANT, "guide"].tolist(),
        active_control_guides=guides.loc[guides["status"] == ACTIVE, "guide"].tolist(),
        sample_column=None if experiment.samples is None else str(experiment.samples.column.name),
        own_sample=int(perturbations["cautions"].str.contains("own_sample").sum()),
        many_escape=int(perturbations["cautions"].str.contains("many_escape").sum()),
        with_position=len(findings.effects.nearby),
        nearby_effects=nearby_effects,
    )
