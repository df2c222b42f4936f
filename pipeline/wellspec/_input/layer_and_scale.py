"""Which of the input's matrices to screen, and whether it holds counts."""

from dataclasses import dataclass

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.column_names import column_key
from wellspec._input.source import Decision, Values
from wellspec.errors import InputError, listing
from wellspec_core import Array

#: Names that single out a layer of counts from others, such as spliced and unspliced.
_COUNT_LAYERS = ("counts", "raw_counts", "count", "umi", "umis", "umi_counts")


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
    decisions: list[Decision]


def _are_counts(sample: Array) -> bool:
    is_whole = sample == np.rint(sample)
    return bool((is_whole & (sample >= 0)).all())


def _choose_x(layers: dict[str, Values]) -> LayerChoice:
    unused = [name for name in layers if name != "X"]
    if unused:
        return LayerChoice("X", f"the input also has {listing(unused)}")
    return LayerChoice("X", "")


def choose_layer(layers: dict[str, Values], settings: Settings) -> LayerChoice:
    """The layer given; else X, unless it holds no counts and another layer does."""
    if settings.layer is not None:
        if settings.layer not in layers:
            raise InputError(f"--layer {settings.layer!r} is not in the input, which has {listing(layers)}.")
        return LayerChoice(settings.layer, "as given")

    has_x = "X" in layers
    alternatives = [name for name in layers if name not in ("X", "raw")]
    if has_x and (not alternatives or settings.scale == "normalized" or _are_counts(layers["X"].sample())):
        return _choose_x(layers)

    holding_counts = [name for name in alternatives if _are_counts(layers[name].sample())]
    named_as_counts = [name for name in holding_counts if column_key(name) in _COUNT_LAYERS]
    if len(named_as_counts) == 1:
        return LayerChoice(named_as_counts[0], "it holds counts and X does not")
    if has_x and not holding_counts:
        return LayerChoice("X", "no layer holds counts")

    if named_as_counts:
        options = named_as_counts
    elif has_x:
        options = ["X", *holding_counts]
    else:
        options = list(layers)
    raise InputError(f"X holds no counts, so the values could be {listing(options)}; choose with --layer.")


def choose_scale(values: Values, settings: Settings) -> ScaleChoice:
    """The scale given; else counts, if a sample holds nothing else."""
    sample = values.sample()
    is_counts = _are_counts(sample)
    extent = "only" if is_counts else "not only"
    lowest = sample.min(initial=np.inf)
    highest = sample.max(initial=-np.inf)
    evidence = f"{extent} whole, non-negative numbers in a sample from {lowest:g} to {highest:g}"
    if settings.scale is not None:
        is_counts = settings.scale == "counts"
        evidence = f"as given; {evidence}"

    choice = "counts, to be normalised" if is_counts else "normalized, used as they are"
    decisions = [Decision("scale", choice, evidence, "--scale")]
    if (sample < 0).any() and not is_counts:
        treatment = "any value but 0 counts as detected, and relative bias means little if genes were centred"
        decisions.append(Decision("negatives", treatment, "the values look scaled", "--layer"))
    return ScaleChoice(is_counts, decisions)
