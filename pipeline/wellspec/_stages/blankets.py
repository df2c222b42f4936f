"""The blankets stage: each gene's Markov blanket among the others, in the control cells."""

from dataclasses import replace
from functools import partial

import numpy as np

from wellspec._config.settings import Settings
from wellspec._methods import SCREEN_METHODS
from wellspec._stages.context import Context, Failure, PerGene
from wellspec._stages.preprocess import Prepared
from wellspec._storage.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.nodes import Records
from wellspec._storage.store import content_key
from wellspec_core import Array, Blanket, Shortlister, derive_seed

_STAGE = "blankets"
_GENES_PER_TASK = 4


class Network:
    """What all the blankets imply together. `failures` holds the genes whose predictors are not known."""

    def __init__(self, blankets: PerGene[Blanket], names: list[str], key: str) -> None:
        self.blankets = blankets.records
        self.node = blankets.node
        self.key = key
        self.failures = dict(blankets.failures)
        self._complete = not blankets.failures
        self._selected_by: list[set[int]] = [set() for _ in names]
        for target, blanket in self.blankets.items():
            for gene in blanket.selected:
                self._selected_by[gene].add(target)
                if gene in blankets.failures:
                    self.failures[target] = Failure(_STAGE, f"it selects {names[gene]}, whose own blanket failed")

    def predictors(self, target: int) -> list[int]:
        """The genes that the target selects and that select it, in the input's order."""
        if target in self.failures:
            return []
        return sorted(self._selected_by[target].intersection(self.blankets[target].selected))

    def agreement(self, target: int) -> float:
        """Intersection over union of the genes that it selects and those that select it."""
        if not self._complete:
            return np.nan
        union = self._selected_by[target].union(self.blankets[target].selected)
        return len(self.predictors(target)) / len(union) if union else np.nan

    def stability(self, one: int, other: int) -> float:
        """The share of half samples in which each selects the other; NaN if the method draws none."""
        selected_again = []
        for target, gene in (one, other), (other, one):
            blanket = self.blankets[target]
            if blanket.subsamples is None:
                return np.nan
            selected_again.append(blanket.subsamples[blanket.selected.index(gene)])
        return float(np.all(selected_again, axis=0).mean())


def find_blankets(context: Context, prepared: Prepared) -> Network:
    """Keyed by the controls, the method, the seed and the shortlist."""
    settings = context.settings
    names = prepared.plan.names
    key = content_key(prepared.controls_key, settings.method, settings.seed, settings.max_candidates)
    records: Records[Blanket] = Records(context.store.node(_STAGE, key), len(names), Blanket)
    compute = partial(_find_blanket, prepared.stored, settings)
    blankets = context.per_gene(_STAGE, records, compute, list(range(len(names))), names, _GENES_PER_TASK)
    return Network(blankets, names, key)


def uses_shortlist(settings: Settings, genes: int) -> bool:
    """Does `--max-candidates` leave any gene out?"""
    return settings.max_candidates is not None and settings.max_candidates < genes - 1


def _control_expression(stored: StoredCells, settings: Settings) -> Array:
    """Genes by control cells."""
    method = SCREEN_METHODS[settings.method]
    cells = stored.open()
    values = np.empty((stored.matrix.shape[0], cells.controls.stop), np.float32)
    for piece in stored.matrix.pieces:
        start, stop = stored.matrix.bounds(piece)
        raw = cells.raw(range(start, stop), cells.controls)
        values[start:stop] = method.expression(cells, raw).T
    return values


def _find_blanket(stored: StoredCells, settings: Settings, target: int) -> Blanket:
    method = SCREEN_METHODS[settings.method].core
    genes = stored.matrix.shape[0]
    seed = derive_seed(settings.seed, "blankets")
    key = stored, settings.method, seed, settings.max_candidates
    expression = partial(_control_expression, stored, settings)
    if settings.max_candidates is None or not uses_shortlist(settings, genes):
        search = once_per_worker(STAGE_SLOT, key, lambda: method.blanket_search(expression(), seed, genes))
        return search(target)
    shortlister = once_per_worker(STAGE_SLOT, key, lambda: Shortlister(expression()))
    shortlist = shortlister.best(target, settings.max_candidates)
    search = method.blanket_search(shortlister.columns[shortlist], seed, genes)
    blanket = search(int(np.searchsorted(shortlist, target)))
    return replace(blanket, selected=shortlist[blanket.selected].tolist())
