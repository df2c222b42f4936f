"""The blankets stage: each gene's Markov blanket among the others, in the control cells."""

from functools import partial

import numpy as np

from wellspec._methods.base import Controls
from wellspec._stages.context import Context, Failure, PerGene
from wellspec._stages.preprocess import Prepared
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core.unstable import Blanket, derive_seed

_STAGE = "blankets"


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


def find_blankets(context: Context, prepared: Prepared, controls: Controls) -> Network:
    """Keyed by the controls, the method, the seed, the shortlist and any programs."""
    settings = context.settings
    names = prepared.plan.names
    of_method = context.method.key_parts(controls)
    choices = settings.method, settings.seed, settings.max_candidates
    key = content_key(prepared.controls_key, *choices, *of_method, *revision_of(f"{settings.method} blankets"))
    records: Records[Blanket] = Records(context.store.node(_STAGE, key), len(names), Blanket)
    compute = partial(context.method.blanket, controls, settings, derive_seed(settings.seed, "blankets"))
    blankets = context.per_gene(
        _STAGE, records, compute, list(range(len(names))), names, context.method.blankets_per_task
    )
    return Network(blankets, names, key)
