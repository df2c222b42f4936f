"""Perturbations that act alike.

RNA is not activity: a receptor, its kinase and their transcription factor all give one response, and each moves the
others' RNA. Where the data cannot order such a group, the response belongs to the group, which is a module. A response
that very many perturbations give is a shared one, as stress is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from wellspec_core._checks import Array
from wellspec_core._network.regulators import MOVED_Z

LEAST_RESPONSE_GENES = 3  # that a perturbation moves, for its profile to say anything
_ALIKE = 0.8  # a correlation of profiles; in Papalexi's screen the interferon pathway has 0.94, and no other pair 0.5
_PARTLY_ALIKE = 0.5
_LEAST_SIGNAL_SHARE = 0.25  # of a profile's squares, so that dividing out the noise cannot make much of little
_LEAST_DOSE_SHARE = 0.4  # of the dose that a response implies, that the RNA must show
_WEAKER = 0.6  # a response this much weaker than another's is downstream of nothing that the other lacks
#: A group is a shared response if it has more members than a complex usually has, and this share of the screen.
_MOST_MODULE_MEMBERS, _MOST_MODULE_SHARE = 6, 0.03
_LOADING_Z = 4
_RESPONSE_Z = 3
_LEAST_AGREEING_SHARE = 0.85  # of a response's genes; a hub within it moves only some of them
_TINY = 1e-30


@dataclass(frozen=True)
class EffectProfiles:
    """Some perturbations by genes, with no NaN. A perturbation's own gene has no change and a huge error."""

    changes: Array
    errors: Array

    def mean(self, members: Array, doses: Array) -> tuple[Array, Array]:
        """The response of these perturbations at a dose of 1, and its error."""
        weights = doses[:, None] / self.errors[members] ** 2
        information = doses @ weights
        return (weights * self.changes[members]).sum(axis=0) / information, information**-0.5

    def doses(self, response: Array) -> tuple[Array, Array]:
        """How much of the response each perturbation has, and the error of that."""
        weights = response / self.errors**2
        information = weights @ response + _TINY
        return (weights * self.changes).sum(axis=1) / information, information**-0.5


@dataclass(frozen=True)
class Group:
    """`changes` are 0 for the genes that take no clear part in the response."""

    members: Array
    doses: Array
    changes: Array
    z: Array


def _products(profiles: EffectProfiles, is_moved: Array, is_own: Array) -> tuple[Array, Array]:
    """Each pair's product over the genes that either moves; and the first one's own, less its noise, over the same."""
    scales = 1 / np.median(profiles.errors, axis=0)
    values = (profiles.changes * scales).astype(np.float32)
    moved = is_moved.astype(np.float32)
    products = (values * moved) @ values.T
    products = products + products.T - (values * moved) @ (values * moved).T

    def over_either(terms: Array) -> Array:
        return (terms * moved).sum(axis=1)[:, None] + (terms * (1 - moved)) @ moved.T - (terms * moved) @ is_own.T

    squares = over_either(values**2)
    noise = over_either(np.where(is_own, 0, np.square(profiles.errors * scales)).astype(np.float32))
    return products, np.maximum(squares - noise, _LEAST_SIGNAL_SHARE * squares) + _TINY


def _group(profiles: EffectProfiles, members: Array) -> Group:
    response, _ = profiles.mean(members, np.ones(len(members)))
    doses = EffectProfiles(profiles.changes[members], profiles.errors[members]).doses(response)[0]
    response, errors = profiles.mean(members, doses)
    return Group(members, doses, np.where(np.abs(response) > _RESPONSE_Z * errors, response, 0), response / errors)


def find_groups(
    profiles: EffectProfiles, is_moved: Array, own_genes: Array, on_own_genes: EffectProfiles, screen_size: int
) -> tuple[list[Group], list[Group]]:
    """The modules and the shared responses, the largest first.

    `own_genes` has each perturbation's column, or -1. `on_own_genes` is the perturbations by those same perturbations'
    genes, and has a change of 0 on its diagonal where the gene is not measured or the perturbation did not work.
    """
    is_own = own_genes[:, None] == np.arange(is_moved.shape[1])
    products, squares = _products(profiles, is_moved, is_own)
    similarity = products / np.sqrt(squares) / np.sqrt(squares.T)
    slopes = products / squares.T  # of the row's profile on the column's

    # The row acts through the column if it moves the column's RNA by about its dose, and the reverse cannot hold.
    on_target = np.diag(on_own_genes.changes)
    moves_rna = np.abs(on_own_genes.changes) > MOVED_Z * on_own_genes.errors
    doses = on_own_genes.changes / np.where(on_target == 0, np.inf, on_target)
    has_dose = moves_rna & (doses * np.sign(slopes) >= _LEAST_DOSE_SHARE * np.abs(slopes))
    is_one_way = (np.abs(slopes) < _WEAKER) | ((on_target != 0)[:, None] & ~moves_rna.T)
    acts_through = has_dose & is_one_way & (np.abs(similarity) >= _PARTLY_ALIKE)
    np.fill_diagonal(acts_through, False)
    is_free = ~acts_through.any(axis=1)

    _, component = csgraph.connected_components((similarity >= _ALIKE) & is_free & is_free[:, None], directed=False)
    sizes = np.bincount(component)
    modules, responses = [], []
    for number in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]:
        group = _group(profiles, np.flatnonzero(component == number))
        if sizes[number] <= max(_MOST_MODULE_MEMBERS, _MOST_MODULE_SHARE * screen_size):
            modules.append(group)
            continue
        # Others give the response beside effects of their own.
        loadings, errors = profiles.doses(group.changes)
        weights = np.minimum(np.abs(group.changes) / profiles.errors, _RESPONSE_Z) ** 2
        agreeing_share = (weights * (profiles.changes * group.changes > 0)).sum(axis=1) / (weights.sum(axis=1) + _TINY)
        has_response = (loadings > _LOADING_Z * errors) & (agreeing_share >= _LEAST_AGREEING_SHARE)
        members = np.flatnonzero(has_response | (component == number))
        responses.append(Group(members, loadings[members], group.changes, group.z))
    return modules, responses


def belongs_to_module(profiles: EffectProfiles, module: Group, member: int) -> Array:
    """For each gene, whether the other members show this one's change, or could well have it too."""
    others = module.members != member
    response, errors = profiles.mean(module.members[others], module.doses[others])
    dose = module.doses[~others][0]
    sign = np.sign(profiles.changes[member])
    excess = sign * (profiles.changes[member] - dose * response) / np.hypot(profiles.errors[member], dose * errors)
    return (sign * response > MOVED_Z * errors) | (excess < _LOADING_Z)
