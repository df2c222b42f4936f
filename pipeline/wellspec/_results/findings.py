"""All that the stages of one run produced."""

from dataclasses import dataclass
from functools import cached_property

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._methods import SCREEN_METHODS, ScreenMethod
from wellspec._stages.activities import Activity
from wellspec._stages.blankets import Network
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Failure, PerGene
from wellspec._stages.effects import Effects
from wellspec._stages.null_check import NullCheck
from wellspec._stages.preprocess import Prepared
from wellspec._stages.programs import SharedPrograms
from wellspec._stages.read import RawValues
from wellspec._stages.regulators import KnockdownNetwork
from wellspec._stages.select import Verdicts
from wellspec._storage.array_records import ArrayRecords
from wellspec._storage.contents.edge_checks import EdgeCheck
from wellspec_core.unstable import Array, Tails


@dataclass(frozen=True)
class Findings:
    """Genes are indices into `names`, those that took part."""

    experiment: Experiment
    settings: Settings
    raw: RawValues
    prepared: Prepared
    programs: SharedPrograms
    network: Network
    verdicts: Verdicts
    checks: PerGene[list[EdgeCheck]]
    effects: Effects | None
    predictions: PerGene[dict[int, Tails]]
    activities: ArrayRecords[Activity] | None
    null_check: NullCheck | None
    reliabilities: Array  # the share of each gene's variation that is not counting noise
    compared: ComparedCells
    knockdown_network: KnockdownNetwork | None

    @property
    def names(self) -> list[str]:
        return self.prepared.plan.names

    @property
    def method(self) -> ScreenMethod:
        return SCREEN_METHODS[self.settings.method]

    @cached_property
    def failures(self) -> dict[int, Failure]:
        return self.network.failures | self.verdicts.failures | self.checks.failures | self.predictions.failures

    @property
    def assessed(self) -> list[int]:
        """The targets that have edges."""
        return sorted(self.verdicts.assessments.keys() - self.failures.keys())
