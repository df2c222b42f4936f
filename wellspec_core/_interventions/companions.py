"""Groups that tend to share their cells, as guides do where a cell has many.

If half of B's cells also have A, then B seems to have half of A's effect. So where a group's change is large enough to
leak into another's, that other is tested again with the first as a factor of the model.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from wellspec_core._checks import Array
from wellspec_core._interventions.effects import GroupChanges, GroupTests

_LEAST_SOURCE_Z = 3
_LEAST_LEAK = 0.3  # in another group's normal score; less hardly changes its p-value
_MOST_SOURCES = 8  # for one gene
#: Groups that correlate more than this are the same cells, and nothing can tell their effects apart.
_INSEPARABLE = 0.98
_CORRELATIONS_KEPT = 512


class Companions:
    """`members` is cells by groups, and each group is compared with all the other cells.

    A group's `family` is the group that it is a part of, as a guide is of its target, or else itself. `guides` is the
    covariate for how many guides a cell has. `tests_given` makes the tests of some groups, given some others.
    """

    def __init__(
        self,
        members: sparse.csr_matrix,
        families: Array,
        guides: Array,
        tests_given: Callable[[Array, list[int]], GroupTests],
    ) -> None:
        self._by_cell, self._by_group = members, members.tocsc()
        self._families = families
        self._is_head = families == np.arange(len(families))
        self._tests_given = tests_given

        # The correlations are those that are left after a straight line in the covariate.
        cells = members.shape[0]
        centred = guides - guides.mean()
        basis = np.column_stack([np.full(cells, cells**-0.5), centred / (np.linalg.norm(centred) or 1)])
        self._explained = members.T @ basis
        left = members.getnnz(axis=0) - np.square(self._explained).sum(axis=1)
        self._lengths = np.sqrt(np.maximum(left, np.finfo(float).eps))
        self._leaks_of = lru_cache(_CORRELATIONS_KEPT)(self._leaks)

    def correlations(self, group: int) -> Array:
        """Of each group's membership with that one's."""
        cells = self._by_group[:, group].indices
        shared = self._by_cell[cells].getnnz(axis=0) - self._explained @ self._explained[group]
        return shared / (self._lengths * self._lengths[group])

    def _leaks(self, group: int) -> Array:
        """The share of the group's normal score that shows in each unrelated group."""
        leaks = np.abs(self.correlations(group))
        same_cells = np.flatnonzero(self._is_head & (leaks > _INSEPARABLE))
        return np.where(np.isin(self._families, [group, *same_cells]), 0, leaks)

    def _next_source(self, z: Array, sources: list[int]) -> int | None:
        sizes = np.nan_to_num(np.abs(z)) * self._is_head
        sizes[sources] = 0
        for group in np.argsort(-sizes, kind="stable")[:_MOST_SOURCES].tolist():
            if sizes[group] > _LEAST_SOURCE_Z and sizes[group] * self._leaks_of(group).max() > _LEAST_LEAK:
                return group
        return None

    def separate(self, cells: Array, values: Array, changes: GroupChanges) -> None:
        """Correct one gene's changes, in place. Its values are given as to `GroupTests.changes`."""
        sources: list[int] = []
        is_reached = np.zeros(len(self._families), bool)
        while len(sources) < _MOST_SOURCES and (source := self._next_source(changes.z, sources)) is not None:
            sources.append(source)
            is_reached |= abs(changes.z[source]) * self._leaks_of(source) > _LEAST_LEAK

            # No group can be tested given itself, so those with the same usable sources are tested together.
            reached = np.flatnonzero(is_reached)
            is_usable = np.array([self._leaks_of(each)[reached] > 0 for each in sources]).T
            for usable in np.unique(is_usable, axis=0):
                groups = reached[(is_usable == usable).all(axis=1)]
                given = np.array(sources)[usable].tolist()
                again = self._tests_given(groups, given).changes(cells, values, with_distances=False)
                for name, estimates in vars(again).items():
                    if name != "wasserstein":
                        getattr(changes, name)[groups] = estimates
