"""Decide what an input holds, from its annotations and a sample of its values, and record why."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.formats.detect import open_input, reading
from wellspec._input.labels import CONTROL, GeneLookup
from wellspec._input.roles import Reading, find_column, read_roles
from wellspec._input.source import BATCH_COLUMNS, DEPTH_COLUMNS, Decision, Source, Values, column_key
from wellspec.errors import InputError, listing, suggestion
from wellspec_core import LEAST_ROWS, Array

MOST_CELLS, MOST_GENES, MOST_VALUES = 5_000_000, 100_000, 10**11
_COUNT_LAYERS = ("counts", "raw_counts", "count", "umi", "umis", "umi_counts")
_MOST_BATCHES = 1000


@dataclass(frozen=True)
class Experiment:
    """All that is known before the values are read. `depth` is None unless a column holds it."""

    source: Source
    layer: str
    is_counts: bool
    genes: GeneLookup
    readings: list[Reading]
    depth: pd.Series | None
    depth_from_totals: bool
    batch: pd.Series | None
    covariates: pd.DataFrame
    decisions: list[Decision]

    @property
    def values(self) -> Values:
        return self.source.layers[self.layer]

    @property
    def roles(self) -> Array:
        return self.readings[0].roles

    def indices_of(self, names: tuple[str, ...], flag: str) -> list[int]:
        """The genes that the user named."""
        for name in names:
            if len(found := self.genes.named(name)) != 1:
                alike = f"could be {listing(self.genes.names[i] for i in sorted(found))}; use one of those names"
                known = self.genes.names
                absent = f"is not in the input{suggestion(name, known)}, whose genes are {listing(known, 5)}"
                raise InputError(f"{name!r} in {flag} {alike if found else absent}.")
        return [min(self.genes.named(name)) for name in names]


def _check_size(source: Source) -> None:
    if not source.layers:
        raise InputError("The input holds no matrix of numbers in X or its layers.")
    cells, genes = next(iter(source.layers.values())).shape
    if cells > MOST_CELLS or genes > MOST_GENES or cells * genes > MOST_VALUES:
        raise InputError(
            f"The input has {cells:,} cells by {genes:,} genes, beyond the limits of {MOST_CELLS:,} cells, "
            f"{MOST_GENES:,} genes and {MOST_VALUES:.0e} values; screen a part of it."
        )
    if cells < LEAST_ROWS or genes < 2:
        raise InputError(f"The input has {cells} cells by {genes} genes, but at least {LEAST_ROWS} by 2 are needed.")


def _are_counts(sample: Array) -> bool:
    return bool(((sample >= 0) & (sample == np.rint(sample))).all())


def _choose_layer(source: Source, settings: Settings) -> tuple[str, str]:
    layers = source.layers
    if settings.layer is not None:
        if settings.layer not in layers:
            raise InputError(f"--layer {settings.layer!r} is not in the input, which has {listing(layers)}.")
        return settings.layer, "as given"
    others = [name for name in layers if name not in ("X", "raw")]
    if "X" in layers and (not others or settings.scale == "normalized" or _are_counts(layers["X"].sample())):
        return "X", f"the input also has {listing(name for name in layers if name != 'X')}" if len(layers) > 1 else ""
    counts = [name for name in others if _are_counts(layers[name].sample())]
    named = [name for name in counts if column_key(name) in _COUNT_LAYERS]
    if len(named) == 1:
        return named[0], "it holds counts and X does not"
    if counts or "X" not in layers:
        options = named or (["X", *counts] if "X" in layers else list(layers))
        raise InputError(f"X holds no counts, so the values could be {listing(options)}; choose with --layer.")
    return "X", "no layer holds counts"


def _choose_scale(values: Values, settings: Settings) -> tuple[bool, list[Decision]]:
    sample = values.sample()
    is_counts = _are_counts(sample) if settings.scale is None else settings.scale == "counts"
    seen = f"{'only' if _are_counts(sample) else 'not only'} whole, non-negative numbers in a sample"
    seen += f" from {sample.min(initial=np.inf):g} to {sample.max(initial=-np.inf):g}"
    choice = "counts, to be normalised" if is_counts else "normalized, used as they are"
    decisions = [Decision("scale", choice, seen if settings.scale is None else f"as given; {seen}", "--scale")]
    if (sample < 0).any() and not is_counts:
        treatment = "any value but 0 counts as detected, and relative bias means little if genes were centred"
        decisions.append(Decision("negatives", treatment, "the values look scaled", "--layer"))
    return is_counts, decisions


def _gene_names(var: pd.DataFrame) -> tuple[list[str], list[Decision]]:
    original = [str(name) for name in var.index]
    taken, seen, names = set(original), Counter[str](), []
    for name in original:
        unique = name
        while seen[name] and unique in taken:
            unique = f"{name}-{seen[name]}"
            seen[name] += unique in taken
        seen[name] += 1
        taken.add(unique)
        names.append(unique)
    decisions = []
    if repeated := [name for name, count in seen.items() if count > 1]:
        treatment = "repeats get -1, -2 and so on; a label with such a name matches no gene"
        decisions.append(Decision("gene names", treatment, f"repeated: {listing(repeated, 4)}"))
    if all(name.isdigit() for name in names):
        decisions.append(Decision("gene names", "numbers, kept as text", f"such as {listing(names[:3])}"))
    return names, decisions


def _annotation(obs: pd.DataFrame, given: str | None, known: tuple[str, ...], flag: str) -> pd.Series | None:
    if given is not None:
        return None if given == "none" and given not in obs else obs[find_column(obs, given, flag)]
    # Spaces are not evened out here: scPerturb's 'UMI count' counts the guide's UMIs.
    return next((obs[column] for name in known for column in obs if column.lower() == name), None)


def _batch_in_barcodes(barcodes: pd.Index) -> pd.Series | None:
    parts = barcodes.astype(str).str.extract(r"^(.*?)[ACGT]{12,}(.*)$")
    batch = parts[0] + parts[1]
    return batch.rename("barcode") if batch.notna().all() and 1 < batch.nunique() <= len(batch) / 100 else None


def _nuisances(
    obs: pd.DataFrame, is_counts: bool, settings: Settings
) -> tuple[pd.Series | None, bool, pd.Series | None, pd.DataFrame, list[Decision]]:
    depth = _annotation(obs, settings.depth_key, DEPTH_COLUMNS, "--depth-key")
    batch = _annotation(obs, settings.batch_key, BATCH_COLUMNS, "--batch-key")
    from_totals = depth is None and is_counts and settings.depth_key is None
    how = {None: "by its name"}
    batch_choice = "none" if batch is None else f"column {batch.name!r}"
    if batch is None and settings.batch_key is None and (batch := _batch_in_barcodes(obs.index)) is not None:
        batch_choice, how = "the barcodes' prefix or suffix", {None: "no column holds it"}
    if batch is not None and batch.nunique() > min(_MOST_BATCHES, len(batch) / 5):
        raise InputError(
            f"{batch.name!r} has {batch.nunique():,} values, too many for batches; pass another --batch-key, or none."
        )
    no_depth = "row sums of the counts" if from_totals else "none, so nothing is adjusted for depth"
    batch_evidence = "" if batch is None else f"{how.get(settings.batch_key, 'as given')}; {batch.nunique()} batches"  # type: ignore[arg-type]
    depth_evidence = "as given" if settings.depth_key else "no column holds it" if depth is None else "by its name"
    decisions = [
        Decision("depth", no_depth if depth is None else f"column {depth.name!r}", depth_evidence, "--depth-key"),
        Decision("batch", batch_choice, batch_evidence, "--batch-key"),
    ]
    covariates = obs[[find_column(obs, name, "--covariates") for name in settings.covariates]]
    if settings.covariates:
        decisions.append(
            Decision(
                "covariates", listing(covariates), "numbers as curves, text or categories as levels", "--covariates"
            )
        )
    if settings.method == "paper":
        note = "the paper's method adjusts for no depth, batch or covariate; only its null check uses depth and batch"
        decisions.append(Decision("adjustment", "none", note, "--method"))
    return depth, from_totals, batch, covariates, decisions


def interpret(data: Any, settings: Settings) -> Experiment:
    """Open the input and make every decision that needs no pass over its values."""
    source, label_columns = open_input(data, settings)
    _check_size(source)
    with reading(data if source.files else "The input"):
        layer, layer_evidence = _choose_layer(source, settings)
        is_counts, scale_decisions = _choose_scale(source.layers[layer], settings)
    var = source.raw_var if layer == "raw" and source.raw_var is not None else source.var
    if (shape := source.layers[layer].shape) != (len(source.obs), len(var)):
        raise InputError(
            f"The matrix is {shape[0]} by {shape[1]}, but there are {len(source.obs)} cells and {len(var)} genes."
        )
    names, name_decisions = _gene_names(var)
    genes = GeneLookup(var, names)
    readings, role_decisions = read_roles(source.obs, label_columns, genes, settings)
    if (controls := int((readings[0].roles == CONTROL).sum())) < LEAST_ROWS:
        raise InputError(f"There are {controls} control cells, but at least {LEAST_ROWS} are needed; check --control.")
    depth, from_totals, batch, covariates, nuisance_decisions = _nuisances(source.obs, is_counts, settings)
    decisions = [
        Decision("input", f"{source.kind}, {shape[0]:,} cells by {shape[1]:,} genes"),
        *source.decisions,
        Decision("layer", layer, layer_evidence, "--layer"),
        *scale_decisions,
        *name_decisions,
        *role_decisions,
        *nuisance_decisions,
    ]
    found = Experiment(source, layer, is_counts, genes, readings, depth, from_totals, batch, covariates, decisions)
    found.indices_of(settings.genes or (), "--genes")
    found.indices_of(settings.targets or (), "--targets")
    return found
