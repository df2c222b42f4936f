"""The select stage: the evidence on each of a target's predictors, from the controls alone."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._methods import SCREEN_METHODS
from wellspec._stages.blankets import Network
from wellspec._stages.context import Context, Failure, regressor_key
from wellspec._stages.migrations import limits_as_codes
from wellspec._stages.preprocess import Prepared
from wellspec._storage.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.nodes import Records, Shared
from wellspec._storage.store import content_key
from wellspec_core import Assessment, Evidence, target_seed

_STAGE = "select"
_TARGETS_PER_TASK = 2
_E = TypeVar("_E")


@dataclass(frozen=True)
class _Selection(Generic[_E]):
    """Nothing here depends on the significance levels, so changing those fits nothing."""

    evidence: _E


@dataclass(frozen=True)
class _Predictors:
    of_gene: list[list[int]]


@dataclass(frozen=True)
class Verdicts:
    """The assessment of each of the `targets` that has predictors, but for the `failures`."""

    targets: set[int]
    assessments: dict[int, Assessment]
    failures: dict[int, Failure]
    node: str
    key: str


def select(context: Context, experiment: Experiment, prepared: Prepared, network: Network) -> Verdicts:
    """Keyed by the blankets, the noise model, the splits and the regressor."""
    settings, store = context.settings, context.store
    names = prepared.plan.names
    targets = _targets(experiment, prepared, settings)
    predictors = [network.predictors(gene) for gene in range(len(names))]
    shared = Shared(store.node("network", predictors), _Predictors)
    shared.write(_Predictors(predictors))
    store.keep_only(shared.path)

    key = content_key(network.key, settings.model, settings.splits, regressor_key(settings.regressor))
    generic: Any = _Selection
    kind = generic[context.method.core.evidence_type]
    records: Records[_Selection[Evidence]] = Records(store.node(_STAGE, key), len(names), kind, limits_as_codes)
    compute = partial(_gather_evidence, prepared.stored, shared, settings)
    to_assess = [gene for gene in targets if predictors[gene]]
    selections = context.per_gene(_STAGE, records, compute, to_assess, names, _TARGETS_PER_TASK)
    assessments = {}
    for gene, selection in selections.records.items():
        assessments[gene] = selection.evidence.decide(settings.alpha, settings.alpha_tilde)
    return Verdicts(set(targets), assessments, selections.failures, selections.node, key)


def _targets(experiment: Experiment, prepared: Prepared, settings: Settings) -> list[int]:
    genes = prepared.plan.genes
    asked_for = experiment.indices_of(settings.targets, "--targets") if settings.targets else genes
    return np.flatnonzero(np.isin(genes, asked_for)).tolist()


def _gather_evidence(
    stored: StoredCells, shared: Shared[_Predictors], settings: Settings, target: int
) -> _Selection[Evidence]:
    method = SCREEN_METHODS[settings.method]
    cells = stored.open()
    genes = [*once_per_worker(STAGE_SLOT, shared, shared.read).of_gene[target], target]
    sample = method.sample(cells, cells.raw(genes, cells.controls), genes, settings.seed)
    options = method.fit_options(settings, target_seed(settings.seed, cells.plan.names[target]))
    return _Selection(method.core.gather(sample, options))
