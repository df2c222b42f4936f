"""Do a perturbation's guides give the same response?

Guides differ in strength, so each is taken to give some dose of one shared response. The doses come from the target's
own gene and from the genes that several guides move. An effect is then one guide's own if its working siblings lack it,
although at their doses they would have shown it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from wellspec_core._checks import Array

AGREES, WEAK, DISCORDANT, UNTESTED = "agrees", "weak", "discordant", "untested"

_CLEAR_Z = 3  # of one guide's effect
_MARKED_Z = 2.5  # of its difference from its siblings; a wrong mark only leaves an edge undecided
_ABSENT_Z = 2  # siblings that reach this do show the effect
_WORTH_MARKING_Z = 2  # of all the guides together; a smaller change is no finding
_FAMILY_LEVEL = 0.01  # the chance of naming a guide wrongly, over all the genes
_LEAST_DOSE = 0.3  # of the strongest guide's, for a guide to count as working
_DOSE_POWER = 1.5  # a response may grow faster than the dose, so weaker siblings are held to less
_OWN_SPREAD = 0.15  # how far one gene's response may stray from the guide's dose, as a share of it


@dataclass(frozen=True)
class GuideComparison:
    """`strength` and `status` have an element per guide, and `is_one_guides` one per gene."""

    strength: Array
    status: list[str]
    is_one_guides: Array


def family_threshold(tests: int, level: float = _FAMILY_LEVEL) -> float:
    """The normal score that any of so many null tests passes with that chance (Bonferroni)."""
    return float(-special.ndtri(level / 2 / max(tests, 1)))


def _doses(changes: Array, errors: Array, response: Array, response_noise: Array) -> tuple[Array, Array]:
    """The slope of each row of `changes` on the response, and its error. Both sides are noisy."""
    variances = errors**2 + response_noise + (_OWN_SPREAD * response) ** 2
    information = (np.maximum(response**2 - response_noise, response**2 / 2) / variances).sum(axis=-1)
    slopes = (changes * response / variances).sum(axis=-1) / information
    return slopes, information**-0.5


def _one_guides_scores(changes: Array, errors: Array, z: Array, guide: int, doses: Array, is_working: Array) -> Array:
    """For each gene, how clearly this guide moves it and its working siblings do not; else 0."""
    siblings = is_working & (np.arange(len(doses)) != guide)
    if not siblings.any():
        return np.zeros(changes.shape[1])
    shares = np.minimum(doses[siblings] / max(doses[guide], doses[siblings].min()), 1)[:, None] ** _DOSE_POWER
    weights = shares / errors[siblings] ** 2
    information = (weights * shares).sum(axis=0)
    by_siblings = (weights * changes[siblings]).sum(axis=0) / information  # what they imply for this guide

    sign = np.sign(changes[guide])
    shortfall = sign * (changes[guide] - by_siblings) / np.sqrt(errors[guide] ** 2 + 1 / information)
    is_absent = sign * by_siblings * np.sqrt(information) < _ABSENT_Z
    is_absent &= (sign * z[siblings] < _CLEAR_Z).all(axis=0)
    return np.where(is_absent, np.minimum(shortfall, np.abs(z[guide])), 0)


def compare_guides(log2fc: Array, se: Array, z: Array, cells: Array, pooled_z: Array, own_gene: int) -> GuideComparison:
    """From at least two guides by genes, with no NaN. `own_gene` is a column, or -1."""
    guides, genes = z.shape
    # A fall cannot pass 100%, so it is in proportion to the dose as a share, and a rise as a log.
    changes = np.where(log2fc < 0, np.exp2(log2fc) - 1, log2fc * np.log(2))
    errors = se * np.log(2) * np.exp2(np.minimum(log2fc, 0) / 2)
    is_own = np.arange(genes) == own_gene
    beyond_chance = family_threshold(genes)

    is_shared = np.abs((np.sign(z) * (np.abs(z) > _CLEAR_Z)).sum(axis=0)) > 1
    is_shared |= is_own & (np.abs(z).max(axis=0) > _CLEAR_Z)
    scores = np.zeros((guides, genes))
    if is_shared.any():
        response = np.average(changes[:, is_shared], axis=0, weights=cells)
        doses, dose_errors = _doses(changes[:, is_shared], errors[:, is_shared], response, np.zeros(1))
        is_working = (doses >= _LEAST_DOSE * doses.max()) & (doses > _ABSENT_Z * dose_errors)
        for guide in range(guides):
            scores[guide] = _one_guides_scores(changes, errors, z, guide, doses, is_working) * ~is_own
    is_discordant = scores.max(axis=1) > family_threshold(genes * guides)
    is_one_guides = (scores.max(axis=0) > _MARKED_Z) & (np.abs(pooled_z) > _WORTH_MARKING_Z)
    is_one_guides |= scores.max(axis=0) > beyond_chance

    strength = np.full(guides, np.nan)
    status = [UNTESTED] * guides
    for guide in range(guides):
        # The siblings' response is chosen without this guide, so that its own noise has no say.
        shares = np.where(np.arange(guides) == guide, 0, cells) / (cells.sum() - cells[guide])
        response, noise = shares @ changes, shares**2 @ errors**2
        thresholds = np.where(is_own, _CLEAR_Z, beyond_chance)
        used = (np.abs(response) > thresholds * np.sqrt(noise)) & ~is_one_guides
        if used.any():
            strength[guide], error = _doses(changes[guide, used], errors[guide, used], response[used], noise[used])
            if strength[guide] < _LEAST_DOSE:
                status[guide] = WEAK if strength[guide] + _ABSENT_Z * error < 1 else UNTESTED
            elif strength[guide] > _ABSENT_Z * error:
                status[guide] = AGREES
        if is_discordant[guide]:
            status[guide] = DISCORDANT
    return GuideComparison(strength, status, is_one_guides)
