"""What can pass for a gene's effect in a simulated screen: its guide's, its well's or its neighbour's."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from wellspec_core.unstable import Array, random_stream

ARTEFACTS = "off-target", "guides", "wells", "clones", "escapers", "neighbours"
_OFF_TARGET_SHARE = 0.1  # of the guides
OFF_TARGET_REMAINING = 0.2
_UNIT_SPREAD = 0.15  # of a gene's log rate, between guides, wells or clones
_WELLS_PER_TARGET, _CONTROL_WELLS, _CLONES_PER_GUIDE = 2, 8, 3
_MOST_ESCAPING = 0.8
_NEIGHBOUR_SHARE = 0.1  # of the genes, which share a promoter with the next
_CHROMOSOMES = 20
_GENE_BASES, _GAP_BASES, _PROMOTER_BASES = 20_000, 1_000_000, 300


class Artefacts:
    """`target` and `guide` have each cell's first: its gene or -1, and its number among that gene's guides."""

    def __init__(self, names: Collection[str], target: Array, guide: Array, guides: tuple[int, int], seed: int) -> None:
        generator = random_stream(seed, "artefacts")
        genes, cells = guides[0], len(target)
        self._names = names

        #: Genes by guides: another gene that the guide lowers, or -1.
        others = (np.arange(genes)[:, None] + generator.integers(1, genes, guides)) % genes
        self.off_target = np.where((generator.random(guides) < _OFF_TARGET_SHARE) & ("off-target" in names), others, -1)
        #: The gene that shares each gene's promoter, or -1.
        self.neighbour = np.full(genes, -1)
        if "neighbours" in names:
            first = 2 * np.flatnonzero(generator.random(genes // 2) < _NEIGHBOUR_SHARE)
            self.neighbour[first], self.neighbour[first + 1] = first + 1, first
        #: The share of each gene's cells that escape, if that varies.
        self.escaping = generator.uniform(0, _MOST_ESCAPING, genes) if "escapers" in names else None

        of_guide = target * (guide.max() + 1) + guide
        wells = generator.integers(0, np.where(target < 0, _CONTROL_WELLS, _WELLS_PER_TARGET))
        keys = {
            "guides": of_guide,
            "wells": target * _CONTROL_WELLS + wells,
            "clones": of_guide * _CLONES_PER_GUIDE + generator.integers(0, _CLONES_PER_GUIDE, cells),
        }
        self._units = {name: pd.factorize(key, sort=True)[0] for name, key in keys.items() if name in names}
        self._factors = {}
        for name, units in self._units.items():
            self._factors[name] = generator.lognormal(0, _UNIT_SPREAD, (genes, units.max() + 1)).astype(np.float32)

    def unit_factors(self, genes: int | slice, rows: slice) -> Array | float:
        """On those genes' rates in those cells."""
        product: Array | float = 1.0
        for name, units in self._units.items():
            product = product * self._factors[name][genes, units[rows]]
        return product

    def annotate(self, obs: pd.DataFrame, var: pd.DataFrame) -> None:
        """Add the columns that an experimenter would have."""
        for name, column in ("wells", "well"), ("clones", "clone"):
            if name in self._units:
                obs[column] = pd.Categorical([f"{column}{unit + 1}" for unit in self._units[name]])
        if "neighbours" in self._names:
            # Genes come in twos, back to back. Most are far apart all the same.
            two, is_second = np.divmod(np.arange(len(var)), 2)
            gaps = np.where(self.neighbour >= 0, _PROMOTER_BASES, _GAP_BASES // 2)
            var["chr"] = pd.Categorical([f"chr{number % _CHROMOSOMES + 1}" for number in two])
            var["start"] = (two // _CHROMOSOMES + 1) * _GAP_BASES + is_second * (_GENE_BASES + gaps)
            var["end"] = var["start"] + _GENE_BASES
            var["strand"] = pd.Categorical(np.where(is_second, "+", "-"))
