"""The preprocess stage: choose the cells and genes, and lay their values out for the workers.

It takes three chunked passes over the store's copy of the input: totals per cell, statistics per gene, and the
rearrangement. The functions between the passes work on those summaries alone.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.formats.detect import reading
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, NO_CALL, UNMEASURED
from wellspec._storage.store import Arrays, Matrix, content_key
from wellspec.errors import InputError, listing
from wellspec_core import LEAST_ROWS, Array

DROPPED = NO_CALL - 1
_STRONG_COLUMNS = (
    "genetic perturbation",
    "Number of DEGs (anderson-darling)",
    "percent knockdown",
    "number of cells (filtered)",
)


def scan_cells(raw: Matrix, block: int) -> dict[str, Any]:
    """One block of cells: totals over all genes, what kind of values it holds, and a hash of them."""
    step = raw.chunks[0]
    values = raw.read((block * step, min((block + 1) * step, raw.shape[0])), (0, raw.shape[1]))
    digest = content_key(values)
    values[np.isinf(values)] = 0
    return {
        "totals": values.sum(axis=1, dtype=np.float64).tolist(),
        "whole": bool((values == np.rint(values)).all()),
        "negative": bool(values.min() < 0),
        "hash": digest,
    }


def strong_perturbations(settings: Settings) -> set[str] | None:
    """Step a of CausalBench: the symbols that Replogle's supplementary table 2 shows to be strong perturbations."""
    if settings.strong_perturbations is None:
        return None
    path, sheet = Path(settings.strong_perturbations).expanduser(), settings.strong_perturbations_sheet
    with reading(path), pd.ExcelFile(path, engine="openpyxl") as book:
        if sheet not in book.sheet_names:
            raise InputError(f"{path} has no sheet {sheet!r}; it has {listing(book.sheet_names)}.")
        table = book.parse(sheet)
        if missing := [column for column in _STRONG_COLUMNS if column not in table]:
            raise InputError(f"The sheet {sheet!r} lacks {listing(missing)}; it has {listing(table)}.")
        names, changed, knockdown, cells = (table[column] for column in _STRONG_COLUMNS)
        return set(names[(changed > 50) & (knockdown <= -0.3) & (cells > 25)].str.split("_").str[1].dropna())


def usable_roles(
    found: Experiment, settings: Settings, strong: set[str] | None, scans: list[dict[str, Any]]
) -> tuple[Array, Array, dict[str, int]]:
    """The cells' roles, with DROPPED for those that take no part; their totals; and how many went, and why."""
    totals, roles, dropped = np.concatenate([scan["totals"] for scan in scans]), found.roles.copy(), {}
    negative, whole = any(scan["negative"] for scan in scans), all(scan["whole"] for scan in scans)
    if found.is_counts and negative:
        raise InputError("The values include negative numbers, so they are not counts; pass --scale normalized.")
    if found.is_counts and not whole and settings.scale is None:
        raise InputError(
            "Some cells hold only whole numbers and others do not, so the values could be counts or normalised; "
            "pass --scale counts or --scale normalized."
        )
    if strong is not None:
        by_gene = np.array([*(bool(aliases & strong) for aliases in found.genes.aliases), False])
        keep = (roles == CONTROL) | by_gene[np.maximum(roles, -1)]
        for labels in found.readings:
            keep |= pd.Series(labels.targets).isin(strong).to_numpy()
        roles[~keep], dropped["weak perturbation"] = DROPPED, int((~keep).sum())
    if not negative:
        empty = (totals == 0) & (roles != DROPPED) & (found.is_counts or found.values.shape[1] >= 100)
        roles[empty], dropped["no counts"] = DROPPED, int(empty.sum())
    if (controls := (roles == CONTROL).sum()) < LEAST_ROWS:
        raise InputError(f"Only {controls} control cells have any counts, but at least {LEAST_ROWS} are needed.")
    return roles, totals, dropped


def scan_genes(raw: Matrix, cells: Arrays, quantile: float | None, tile: int) -> dict[str, Any]:
    """One tile of genes: their detection in the controls and, for step b, the cells whose knockdown failed."""
    roles, first = cells.read()[0]["roles"], tile * raw.chunks[1]
    values = raw.read((0, raw.shape[0]), (first, min(first + raw.chunks[1], raw.shape[1])))
    controls, escaped = values[roles == CONTROL], []
    missing = np.isinf(values[roles >= CONTROL]).any(axis=0)
    if quantile is not None:
        for at in np.flatnonzero(~missing):
            own = np.flatnonzero(roles == first + at)
            escaped += own[values[own, at] > np.quantile(controls[:, at].astype(np.float64), quantile)].tolist()
    return {
        "detection": (controls != 0).mean(axis=0).tolist(),
        "constant": (controls == controls[0]).all(axis=0).tolist(),
        "missing": missing.tolist(),
        "escaped": escaped,
    }


@dataclass(frozen=True)
class Participants:
    """Who takes part. `rows` lists the controls, then each gene's knockdown cells, which end at `stops`."""

    genes: Array
    skipped: dict[int, str]
    rows: Array
    stops: Array
    size_factors: Array
    counts: dict[str, Any]


def choose(
    found: Experiment, settings: Settings, least_detection: float, roles: Array, totals: Array,
    scans: list[dict[str, Any]],
) -> Participants:  # fmt: skip
    """Steps b to d of CausalBench where asked for, then the genes that are detected well enough."""
    detection, constant, missing, escaped = (
        np.concatenate([scan[name] for scan in scans]) for name in ("detection", "constant", "missing", "escaped")
    )
    roles = roles.copy()
    roles[escaped.astype(int)] = DROPPED
    count = len(detection)
    knockdown_cells = np.bincount(roles[roles >= 0], minlength=count)
    too_few = knockdown_cells <= (-1 if settings.knockdown_cells_above is None else settings.knockdown_cells_above)
    asked = np.isin(np.arange(count), found.indices_of(settings.genes, "--genes")) if settings.genes else True
    skipped = {}
    for gene in np.flatnonzero(~(asked & ~too_few & ~missing & ~constant & (detection >= least_detection))).tolist():
        if asked is not True and not asked[gene]:  # type: ignore[index]
            skipped[gene] = "not among --genes"
        elif too_few[gene]:
            skipped[gene] = f"knocked down in no more than {settings.knockdown_cells_above} cells"
        elif missing[gene]:
            skipped[gene] = "has missing or infinite values"
        elif detection[gene] < least_detection:
            skipped[gene] = f"detected in less than {100 * least_detection:g}% of the controls"
        else:
            skipped[gene] = "constant in the controls"
    genes = np.array([gene for gene in range(count) if gene not in skipped], int)
    if len(genes) < 2:
        reasons = ", ".join(f"{n:,} {reason}" for reason, n in pd.Series(skipped).value_counts().items())
        raise InputError(
            f"Fewer than two genes can take part ({reasons}); widen --genes or lower --min-detection, "
            f"for which the second best gene has {np.floor(np.sort(detection)[-2] * 1000) / 1000:g}."
        )
    controls, treated = np.flatnonzero(roles == CONTROL), np.flatnonzero(np.isin(roles, genes))
    rows = np.concatenate([controls, treated[np.argsort(roles[treated], kind="stable")]])
    # Step c, as scanpy's normalize_total: each cell is scaled to the median total of the cells that remain.
    size_factors = totals[rows] / np.median(totals[roles != DROPPED]) if found.is_counts else np.ones(len(rows))
    counts = {
        "cells": int((roles != DROPPED).sum()),
        "genes": int((~too_few).sum()),
        "controls": len(controls),
        "screened_genes": len(genes),
        "knockdown_cells_of_screened_genes": len(treated),
        "unmeasured_target_cells": int((roles == UNMEASURED).sum()),
        "failed_knockdown_cells": len(escaped),
    }
    stops = len(controls) + np.cumsum([0, *knockdown_cells[genes]])
    return Participants(genes, skipped, rows, stops, size_factors, counts)


def arrange(raw: Matrix, plan: Arrays, arranged: Matrix, pieces: list[int]) -> None:
    """Write pieces of the genes-by-cells matrix of the genes and cells that take part."""
    arrays, width = plan.read()[0], raw.chunks[1]
    for piece in pieces:
        genes = arrays["genes"][slice(*arranged.bounds(piece))]
        values = np.empty((len(genes), len(arrays["rows"])), np.float32)
        for first in np.unique(genes // width * width).tolist():
            tile = raw.read((0, raw.shape[0]), (first, min(first + width, raw.shape[1])))
            for at in np.flatnonzero((genes >= first) & (genes < first + width)):
                values[at] = tile[arrays["rows"], genes[at] - first]
        arranged.write(piece, values)
