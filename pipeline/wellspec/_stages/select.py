"""The select stage: the evidence on each of a target's predictors, from the controls alone."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._methods import SCREEN_METHODS
from wellspec._methods.base import Controls
from wellspec._stages.blankets import Network
from wellspec._stages.context import Context, Failure, regressor_key
from wellspec._stages.preprocess import Prepared
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core import Assessment
from wellspec_core.unstable import Evidence, FitOptions, Sample, target_seed

_STAGE = "select"
_E = TypeVar("_E")


@dataclass(frozen=True)
class Selected(Generic[_E]):
    """Nothing here depends on the significance levels, so changing those fits nothing."""

    evidence: _E


@dataclass(frozen=True)
class Predictors:
    of_gene: list[list[int]]


@dataclass(frozen=True)
class Verdicts:
    """The assessment of each of the `targets` that has predictors, but for the `failures`."""

    targets: set[int]
    assessments: dict[int, Assessment]
    failures: dict[int, Failure]
    node: str
    key: str
    predictors: Shared[Predictors]


def select(
    context: Context, experiment: Experiment, prepared: Prepared, controls: Controls, network: Network
) -> Verdicts:
    """Keyed by the blankets, the noise model, the splits and the regressor."""
    settings, store = context.settings, context.store
    names = prepared.plan.names
    targets = _targets(experiment, prepared, settings)
    predictors = [network.predictors(gene) for gene in range(len(names))]
    shared = context.share("network", Predictors(predictors))

    choices = settings.model, settings.splits, regressor_key(settings.regressor)
    key = content_key(network.key, *choices, *revision_of(f"{settings.method} select"))
    records: Records[Selected[Evidence]] = Records(store.node(_STAGE, key), len(names), selected_type(context))
    compute = partial(_gather_evidence, controls, shared, settings)
    to_assess = [gene for gene in targets if predictors[gene]]
    selections = context.per_gene(_STAGE, records, compute, to_assess, names, context.method.targets_per_task)
    assessments = {}
    for gene, selection in selections.records.items():
        assessments[gene] = selection.evidence.decide(settings.alpha, settings.alpha_tilde)
    return Verdicts(set(targets), assessments, selections.failures, selections.node, key, shared)


def selected_type(context: Context) -> Any:
    """`Selected`, with the evidence of the run's method."""
    generic: Any = Selected
    return generic[context.method.core.evidence_type]


def _targets(experiment: Experiment, prepared: Prepared, settings: Settings) -> list[int]:
    genes = prepared.plan.genes
    asked_for = experiment.indices_of(settings.targets, "--targets") if settings.targets else genes
    return np.flatnonzero(np.isin(genes, asked_for)).tolist()


def sample_of(
    controls: Controls, shared: Shared[Predictors], settings: Settings, target: int
) -> tuple[Sample, FitOptions]:
    """A target with its predictors, and how to fit it."""
    method = SCREEN_METHODS[settings.method]
    cells = controls.cells.open()
    genes = [*once_per_worker(STAGE_SLOT, shared, shared.read).of_gene[target], target]
    raw = cells.raw(genes, cells.controls)
    sample = method.sample(cells, raw, genes, settings.seed, controls.programs_for(genes))
    return sample, method.fit_options(settings, target_seed(settings.seed, cells.plan.names[target]))


def _gather_evidence(
    controls: Controls, shared: Shared[Predictors], settings: Settings, target: int
) -> Selected[Evidence]:
    method = SCREEN_METHODS[settings.method].core
    return Selected(method.gather(*sample_of(controls, shared, settings, target)))
