"""Read the records that earlier releases stored."""

from dataclasses import dataclass
from pathlib import Path

from wellspec._storage.contents.edge_checks import EdgeCheck, KnockdownTest, Shift
from wellspec._storage.contents.sketches import Packed
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import REVISIONS
from wellspec._storage.store import Store

#: What the releases before 0.2 stored for this stage is what this revision of it computes.
_RELEASED_VALIDATE_REVISION = 1


@dataclass(frozen=True)
class _Fits:
    """The first release kept the fits in the select stage's record."""

    target: str
    predictors: list[str]
    effects: list[float]
    sketches: list[list[Packed]]


@dataclass(frozen=True)
class _Check:
    n_forward: int
    n_reverse: int
    forward_p: float | None = None
    reverse_p: float | None = None
    forward_sketch: Packed | None = None
    reverse_sketch: Packed | None = None
    relative_bias: float | None = None
    predicted_shift: float | None = None
    observed_shift: float | None = None
    outside_support: float | None = None


def earlier_checks(select_node: Path, validate_node: Path) -> dict[int, list[EdgeCheck]]:
    """The validate stage's records, from the two nodes over which the first release spread them."""
    old_checks: dict[int, list[_Check]] = dict(Records(validate_node, 0, list[_Check]))
    if not old_checks:
        return {}
    old_fits: dict[int, _Fits] = dict(Records(select_node, 0, _Fits))
    checks: dict[int, list[EdgeCheck]] = {}
    for gene in old_fits.keys() & old_checks.keys():
        fits = old_fits[gene]
        checks[gene] = [
            EdgeCheck(
                target=fits.target,
                predictor=fits.predictors[position],
                effect=fits.effects[position],
                fit_sketch=fits.sketches[position],
                forward=KnockdownTest(old.n_forward, old.forward_p, old.forward_sketch),
                reverse=KnockdownTest(old.n_reverse, old.reverse_p, old.reverse_sketch),
                shift=Shift(old.relative_bias, old.predicted_shift, old.observed_shift, old.outside_support),
            )
            for position, old in enumerate(old_checks[gene])
        ]
    return checks


def released_checks(store: Store, key: str, select_node: str) -> dict[int, list[EdgeCheck]]:
    """The validate stage's records for this key, under the names that the releases before 0.2 gave them."""
    if REVISIONS["validate"] != _RELEASED_VALIDATE_REVISION:
        return {}
    of_first_release = earlier_checks(store.path / select_node, store.node("validate", key))
    of_second_release: dict[int, list[EdgeCheck]] = dict(
        Records(store.node("validate", key, "with fits"), 0, list[EdgeCheck])
    )
    return of_first_release | of_second_release
