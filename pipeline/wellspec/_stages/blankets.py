"""The blankets stage: each gene's Markov blanket among the others, in the control cells."""

from functools import partial

import numpy as np

from wellspec._methods.base import Controls
from wellspec._stages.context import Context, Failure, PerGene
from wellspec._stages.preprocess import Prepared
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core.unstable import Blanket, EdgeSetting, derive_seed

_STAGE = "blankets"


class Network:
    """What all the blankets imply together. `failures` holds the genes whose predictors are not known."""

    def __init__(self, blankets: PerGene[Blanket], names: list[str], key: str, full_blanket: int | None) -> None:
        self._full_blanket = full_blanket
        self.blankets = blankets.records
        self.node = blankets.node
        self.key = key
        self.failures = dict(blankets.failures)
        self._complete = not blankets.failures
        self._selected_by: list[set[int]] = [set() for _ in names]
        self._followers = [0] * len(names)
        for target, blanket in self.blankets.items():
            for gene in blanket.selected:
                self._followers[gene] += self._third_gene_ratio(gene, target) <= 1
            for gene in blanket.selected:
                self._selected_by[gene].add(target)
                if gene in blankets.failures:
                    self.failures[target] = Failure(_STAGE, f"it selects {names[gene]}, whose own blanket failed")
        self._predictors = [self._find_predictors(target) for target in range(len(names))]

    def _third_gene_ratio(self, gene: int, target: int) -> float:
        blanket = self.blankets[target]
        return 0 if blanket.third_gene_ratios is None else blanket.third_gene_ratios[blanket.selected.index(gene)]

    def _is_full(self, gene: int) -> bool:
        return self._full_blanket is not None and len(self.blankets[gene].selected) >= self._full_blanket

    def _is_crowded_out(self, target: int, gene: int) -> bool:
        """A hub has more neighbours than its blanket has room for, so it cannot select them all in return."""
        return self._is_full(gene) and len(self._selected_by[gene]) > len(self.blankets[gene].selected)

    def predictors(self, target: int) -> list[int]:
        """The genes that the target selects and that select it or had no room for it, in the input's order."""
        return self._predictors[target]

    def _find_predictors(self, target: int) -> list[int]:
        if target in self.failures:
            return []
        selected = sorted(self.blankets[target].selected)
        return [gene for gene in selected if gene in self._selected_by[target] or self._is_crowded_out(target, gene)]

    def agreement(self, target: int) -> float:
        """Intersection over union of the genes that it selects and those that select it."""
        if not self._complete:
            return np.nan
        union = self._selected_by[target].union(self.blankets[target].selected)
        mutual = self._selected_by[target].intersection(self.blankets[target].selected)
        return len(mutual) / len(union) if union else np.nan

    def stability(self, predictor: int, target: int) -> float:
        """The share of half samples in which the edge's selections are made again; NaN if the method draws none."""
        selected_again = []
        for chooser, chosen in (target, predictor), (predictor, target):
            blanket = self.blankets[chooser]
            if blanket.subsamples is None:
                return np.nan
            if chosen in blanket.selected:
                selected_again.append(blanket.subsamples[blanket.selected.index(chosen)])
        return float(np.all(selected_again, axis=0).mean())

    def setting(self, predictor: int, target: int) -> EdgeSetting:
        """What the blankets say of an edge, for its score."""
        rivals = set(self.blankets[predictor].selected).intersection(self.blankets[target].selected)
        return EdgeSetting(
            stability=self.stability(predictor, target),
            third_gene_ratio=self._third_gene_ratio(predictor, target),
            predictor_followers=self._followers[predictor],
            target_followers=self._followers[target],
            rival_followers=max((self._followers[gene] for gene in rivals), default=None),
        )


def find_blankets(context: Context, prepared: Prepared, controls: Controls, *, has_controls: bool = True) -> Network:
    """Keyed by the controls, the method, the seed, the shortlist and any programs."""
    settings = context.settings
    names = prepared.plan.names
    of_method = context.method.key_parts(controls)
    choices = settings.method, settings.seed, settings.max_candidates
    key = content_key(prepared.controls_key, *choices, *of_method, *revision_of(f"{settings.method} blankets"))
    if not has_controls:
        context.runner.skip(_STAGE)
        nothing = Blanket([], [])
        return Network(
            PerGene(dict.fromkeys(range(len(names)), nothing), {}, ""), names, content_key(key, "none"), None
        )
    records: Records[Blanket] = Records(context.store.node(_STAGE, key), len(names), Blanket)
    compute = partial(context.method.blanket, controls, settings, derive_seed(settings.seed, "blankets"))
    blankets = context.per_gene(
        _STAGE, records, compute, list(range(len(names))), names, context.method.blankets_per_task
    )
    return Network(blankets, names, key, context.method.full_blanket)
