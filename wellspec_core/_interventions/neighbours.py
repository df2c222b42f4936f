"""Effects that come from where a gene lies, and not from what the target's product does."""

from dataclasses import dataclass

import numpy as np
import scipy

from wellspec_core._checks import Array

NEARBY_BASES = 10_000  # between two starts of transcription; CRISPRi is seldom seen to reach further
_LEAST_ARM_GENES = 5
_ARM_LEVEL = 1e-4  # there are two tests for each of thousands of perturbations


@dataclass(frozen=True)
class Places:
    """Of some genes. Without a strand, transcription may start at either end, so there are two columns of starts."""

    chromosomes: Array  # numbers, or -1 if the place is not known
    starts: Array

    def __getitem__(self, genes: Array) -> "Places":
        return Places(self.chromosomes[genes], self.starts[genes])


def nearby_genes(places: Places, chromosome: int, starts: Array, z: Array) -> Array:
    """Which genes may share the target's promoter, or fall with the rest of an arm that its cut has lost.

    An arm is lost if the genes on one side of the target are lower than those of the other chromosomes. That is a rank
    test, so a few true targets there do not pass for it.
    """
    is_beside = places.chromosomes == chromosome
    distances = np.abs(places.starts[:, :, None] - starts).min(axis=(1, 2))
    is_nearby = is_beside & (distances <= NEARBY_BASES)

    is_known = ~np.isnan(z)
    elsewhere = z[is_known & ~is_beside & (places.chromosomes >= 0)]
    is_after = places.starts[:, 0] > starts[0]
    for side in is_after, ~is_after:
        arm = is_beside & side & is_known & (distances > NEARBY_BASES)
        if min(arm.sum(), len(elsewhere)) < _LEAST_ARM_GENES or np.median(z[arm]) >= 0:
            continue
        if scipy.stats.mannwhitneyu(z[arm], elsewhere, alternative="less").pvalue < _ARM_LEVEL:
            is_nearby |= arm & (z < 0)
    return is_nearby
