"""How each significant effect comes about, from what the other regulators of its gene account for."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from wellspec._stages.overview import Overview
from wellspec_core.unstable import (
    DIRECT,
    INDIRECT,
    LEAST_RESPONSE_GENES,
    MODULE,
    SHARED_RESPONSE,
    UNRESOLVED,
    family_threshold,
)

_DIRECT_LEVEL = 0.3  # how many of a perturbation's genes pass by chance; few of those are significant effects too


class Doubt(IntEnum):
    """Why an effect is unresolved."""

    NONE = 0
    MARKED = 1
    FAILED = 2
    CROWDED = 3
    IMPRECISE = 4


@dataclass(frozen=True)
class Account:
    """Of one significant effect. `direct_z` is for the part that no other candidate accounts for."""

    is_regulator: bool
    direct_log2fc: float
    direct_z: float
    via_perturbations: list[int]  # through their genes
    via_responses: list[int]
    was_weighed: bool  # False for one beyond the most candidates


@dataclass(frozen=True)
class Relation:
    """`via` has the numbers of perturbations, of shared responses or of a module, as the `kind` says."""

    kind: str
    via: list[int]
    doubt: Doubt = Doubt.NONE


def module_numbers(seen: Overview) -> dict[int, int]:
    """By perturbation."""
    return {int(row): number for number, module in enumerate(seen.modules) for row in module.members}


class Relations:
    """For a screen in which so many genes were tested."""

    def __init__(self, seen: Overview, genes: int) -> None:
        self._seen = seen
        self._module_of = module_numbers(seen)
        self._direct_z = family_threshold(genes, _DIRECT_LEVEL)
        self._genes_moved = np.bincount(seen.moved.rows)

    def of(self, effect: int, account: Account) -> Relation:
        seen = self._seen
        row = int(seen.moved.rows[effect])
        if seen.moved.is_marked[effect]:
            return Relation(UNRESOLVED, [], Doubt.MARKED)
        module = self._module_of.get(row)
        # A member of its own module is no explanation, since the data cannot order them.
        is_within_module = module is not None and any(
            self._module_of.get(other) == module for other in account.via_perturbations
        )
        if account.via_responses:
            return Relation(SHARED_RESPONSE, account.via_responses)
        if account.via_perturbations and not is_within_module:
            return Relation(INDIRECT, account.via_perturbations)
        if module is not None and (is_within_module or seen.is_of_module[effect]):
            return Relation(MODULE, [module])
        if not account.is_regulator or account.direct_z < self._direct_z:
            return Relation(UNRESOLVED, [], Doubt.IMPRECISE if account.was_weighed else Doubt.CROWDED)
        # A knockout can keep its RNA, but then it shows by a whole response.
        if seen.has_failed[row] and self._genes_moved[row] < LEAST_RESPONSE_GENES:
            return Relation(UNRESOLVED, [], Doubt.FAILED)
        return Relation(DIRECT, [])
