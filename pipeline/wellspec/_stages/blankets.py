"""The blankets stage: each gene's Markov blanket among the others, in the control cells."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from wellspec._config.settings import Settings
from wellspec._methods.presets import PRESETS, transformed
from wellspec._storage.cells import StoredCells, kept
from wellspec_core import Array, Shortlister, derive_seed


def _expression(stored: StoredCells, settings: Settings) -> Array:
    """Genes by control cells."""
    transform = transformed(stored, settings)
    cells = transform.cells
    values = np.empty((len(cells.names), cells.controls.stop), np.float32)
    for piece in stored.matrix.pieces:
        start, stop = stored.matrix.bounds(piece)
        values[start:stop] = transform.expression(cells.raw(range(start, stop), cells.controls)).T
    return values


def estimate_blanket(stored: StoredCells, settings: Settings, target: int) -> dict[str, Any]:
    """The genes selected for the target, in order, with their scores."""
    count, seed = stored.matrix.shape[0], derive_seed(settings.seed, "blankets")
    make, key = PRESETS[settings.method].candidates, (stored, settings.method, seed, settings.max_candidates)
    if settings.max_candidates is None or settings.max_candidates >= count - 1:
        among = np.arange(count)
        candidates = kept("stage", key, lambda: make(_expression(stored, settings), seed, count))
    else:
        shortlister = kept("stage", key, lambda: Shortlister(_expression(stored, settings)))
        among = shortlister.best(target, settings.max_candidates)
        candidates = make(shortlister.columns[among], seed, count)
    result = asdict(candidates.blanket(int(np.searchsorted(among, target))))
    return {name: values.tolist() for name, values in (result | {"selected": among[result["selected"]]}).items()}


class Network:
    """What all the blankets imply together. `failures` holds the genes whose blanket could not be estimated."""

    def __init__(self, blankets: Mapping[int, dict[str, Any]], failures: Mapping[int, str], names: list[str]) -> None:
        self.blankets, self._complete = blankets, not failures
        self._selected_by: dict[int, set[int]] = {gene: set() for gene in range(len(names))}
        self.failures = {gene: f"blankets: {reason}" for gene, reason in failures.items()}
        for target, blanket in blankets.items():
            for gene in blanket["selected"]:
                self._selected_by[gene].add(target)
                if gene in failures:
                    self.failures[target] = f"blankets: it selects {names[gene]}, whose own blanket failed"

    def predictors(self, target: int) -> list[int]:
        """The genes that the target selects and that select it, in the input's order."""
        return (
            []
            if target in self.failures
            else sorted(self._selected_by[target] & set(self.blankets[target]["selected"]))
        )

    def agreement(self, target: int) -> float:
        """Intersection over union of the genes that it selects and those that select it."""
        union = self._selected_by[target] | set(self.blankets[target]["selected"]) if self._complete else ()
        return len(self.predictors(target)) / len(union) if union else np.nan

    def stability(self, one: int, other: int) -> float:
        """The share of half samples in which each selects the other; NaN if the method draws none."""
        if "subsamples" not in self.blankets[one]:
            return np.nan
        pairs = (self.blankets[one], other), (self.blankets[other], one)
        return float(np.all([b["subsamples"][b["selected"].index(gene)] for b, gene in pairs], axis=0).mean())
