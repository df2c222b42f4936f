"""Which of the input's matrices to screen, and whether it holds counts."""

import shlex
from dataclasses import dataclass

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.column_names import DEPTH_COLUMNS, column_key, columns_spelt
from wellspec._input.depth import SMALL_PANEL, Candidate, rank_correlation
from wellspec._input.sample import Sampler
from wellspec._input.source import Decision, Source, Values, are_counts
from wellspec.errors import InputError, listing

#: Names that single out a layer of counts from others, such as spliced and unspliced.
_COUNT_LAYERS = ("counts", "raw_counts", "count", "umi", "umis", "umi_counts")
#: No logarithm of an amount of RNA is larger. Sums of logs rise with depth too, so they must be told apart by size.
_LARGEST_LOG = 30
#: Counts rise in proportion to the depth, and normalised values not at all.
_LEAST_ELASTICITY_OF_COUNTS = 0.7
#: The rank correlation of a cell's total with its genes detected, which is above 0.9 in counts.
_LEAST_CORRELATION_OF_COUNTS = 0.8
#: Normalised cells all have one total, but for rounding and the genes that were filtered out.
_LEAST_SPREAD_OF_TOTALS = 0.15


@dataclass(frozen=True)
class LayerChoice:
    """The matrix to screen, and why."""

    name: str
    evidence: str

    @property
    def decision(self) -> Decision:
        return Decision("layer", self.name, self.evidence, "--layer")


@dataclass(frozen=True)
class ScaleChoice:
    """Whether the values are counts, and the decisions that say so."""

    is_counts: bool
    may_have_fractions: bool
    decisions: list[Decision]
    warnings: list[str]


def _are_fractional_counts(layer: str, source: Source, sampler: Sampler) -> bool:
    """Do the values follow the depth, as counts still do after ambient RNA is removed or shared reads are divided?"""
    first_values = source.layers[layer].sample()
    if first_values.min(initial=0) < 0 or first_values.max(initial=0) <= _LARGEST_LOG:
        return False
    sample = sampler.of(layer)
    totals = sample.totals
    for name in columns_spelt(source.obs, DEPTH_COLUMNS):
        depth = Candidate.of(source.obs[name], sample.rows, totals)
        # Any values follow their own sum.
        if depth.can_be_judged and not depth.is_row_sum:
            least_elasticity, _ = depth.elasticity_range()
            if least_elasticity >= _LEAST_ELASTICITY_OF_COUNTS:
                return True

    if len(sample.genes) < SMALL_PANEL or totals.std() < _LEAST_SPREAD_OF_TOTALS * totals.mean():
        return False
    return rank_correlation(totals, sample.detected_genes) >= _LEAST_CORRELATION_OF_COUNTS


def _choose_x(layers: dict[str, Values]) -> LayerChoice:
    unused = [name for name in layers if name != "X"]
    if unused:
        return LayerChoice("X", f"the input also has {listing(unused)}")
    return LayerChoice("X", "")


def choose_layer(source: Source, sampler: Sampler, settings: Settings) -> LayerChoice:
    """The layer given; else X, unless it holds no counts and another layer does."""
    layers = source.layers
    if settings.layer is not None:
        if settings.layer not in layers:
            raise InputError(f"--layer {settings.layer!r} is not in the input, which has {listing(layers)}.")
        return LayerChoice(settings.layer, "as given")

    has_x = "X" in layers
    alternatives = [name for name in layers if name not in ("X", "raw")]
    if has_x and (not alternatives or settings.scale == "normalized" or are_counts(layers["X"].sample())):
        return _choose_x(layers)

    holding_counts = [name for name in alternatives if are_counts(layers[name].sample())]
    named_as_counts = [name for name in holding_counts if column_key(name) in _COUNT_LAYERS]
    if len(named_as_counts) == 1:
        return LayerChoice(named_as_counts[0], "it holds counts and X does not")
    if has_x and not holding_counts:
        for name in alternatives:
            if column_key(name) in _COUNT_LAYERS and _are_fractional_counts(name, source, sampler):
                return LayerChoice(name, "it holds counts, with fractions")
        return LayerChoice("X", "no layer holds counts")

    if named_as_counts:
        options = named_as_counts
    elif has_x:
        options = ["X", *holding_counts]
    else:
        options = list(layers)
    raise InputError(f"X holds no counts, so the values could be {listing(options)}; choose with --layer.")


def _counts_elsewhere(layer: str, source: Source, sampler: Sampler, settings: Settings) -> list[str]:
    """A warning, if a matrix that is not read holds the counts."""
    for name, values in source.layers.items():
        if name != layer and (are_counts(values.sample()) or _are_fractional_counts(name, source, sampler)):
            place = ".raw" if name == "raw" else repr(name)
            flags = f"--layer {shlex.quote(name)}"
            if settings.scale is not None:  # It says normalized, which would hold for the counts too.
                flags += " --scale counts"
            return [f"The values read are not counts, but {place} holds counts; pass {flags} to screen those."]
    return []


def choose_scale(layer: str, source: Source, sampler: Sampler, settings: Settings) -> ScaleChoice:
    """The scale given; else counts, if a sample holds only whole numbers or follows the depth."""
    sample = source.layers[layer].sample()
    is_counts = are_counts(sample)
    extent = "only" if is_counts else "not only"
    lowest = sample.min(initial=np.inf)
    highest = sample.max(initial=-np.inf)
    evidence = f"{extent} whole, non-negative numbers in a sample from {lowest:g} to {highest:g}"
    may_have_fractions = settings.scale is not None or not is_counts
    if settings.scale is not None:
        is_counts = settings.scale == "counts"
        evidence = f"as given; {evidence}"
    elif not is_counts and _are_fractional_counts(layer, source, sampler):
        is_counts = True
        evidence = f"{evidence}, but they follow the cells' depth"

    choice = "counts, to be normalised" if is_counts else "normalized, used as they are"
    decisions = [Decision("scale", choice, evidence, "--scale")]
    if (sample < 0).any() and not is_counts:
        treatment = "any value but 0 counts as detected, and relative bias means little if genes were centred"
        decisions.append(Decision("negatives", treatment, "the values look scaled", "--layer"))
    warnings = [] if is_counts else _counts_elsewhere(layer, source, sampler, settings)
    return ScaleChoice(is_counts, may_have_fractions, decisions, warnings)
