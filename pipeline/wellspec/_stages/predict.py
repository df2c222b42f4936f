"""The predict stage: what the controls say that perturbing each predictor will do to its target."""

from dataclasses import dataclass
from functools import partial

from wellspec._stages.blankets import Network
from wellspec._stages.context import Context, PerGene
from wellspec._stages.effects import Effects
from wellspec._stages.preprocess import Prepared
from wellspec._stages.select import Verdicts
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec_core.unstable import Tails, ValueScale, predict_tails

_STAGE = "predict"
_TARGETS_PER_TASK = 32


@dataclass(frozen=True)
class _Perturbed:
    """Each gene's predictors that have a perturbation."""

    predictors: list[list[int]]


def predict(
    context: Context, prepared: Prepared, network: Network, verdicts: Verdicts, effects: Effects | None
) -> PerGene[dict[int, Tails]]:
    """By target and predictor. Keyed by the cells, the edges whose predictor is perturbed, and the seed."""
    if effects is None:
        context.runner.skip(_STAGE)
        return PerGene({}, {}, "")
    store, seed = context.store, context.settings.seed
    names = prepared.plan.names
    perturbed = []
    for target in range(len(names)):
        perturbed.append([gene for gene in network.predictors(target) if gene in effects.row_of_gene])
    shared = context.share("perturbed", _Perturbed(perturbed))
    scale = effects.scale, effects.to_natural_logs
    node = store.node(_STAGE, prepared.stored.plan.path.name, perturbed, *scale, seed, *revision_of(_STAGE))
    records: Records[dict[int, Tails]] = Records(node, len(names), dict[int, Tails])
    compute = partial(_predict_target, prepared.stored, shared, *scale, seed)
    targets = [target for target in verdicts.assessments if perturbed[target]]
    return context.per_gene(_STAGE, records, compute, targets, names, _TARGETS_PER_TASK)


def _predict_target(
    stored: StoredCells, shared: Shared[_Perturbed], scale: ValueScale, to_natural_logs: float, seed: int, target: int
) -> dict[int, Tails]:
    cells = stored.open()
    predictors = once_per_worker(STAGE_SLOT, shared, shared.read).predictors[target]
    *xs, y = cells.raw([*predictors, target], cells.controls).T * to_natural_logs
    tails = {}
    for predictor, x in zip(predictors, xs, strict=True):
        tails[predictor] = predict_tails(x, y, cells.control_covariates, scale, cells.plan.names[predictor], seed)
    return tails
