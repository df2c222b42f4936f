"""AnnData in memory, in h5ad files of every age and in Zarr, and the expression modality of h5mu files."""

import math
import numbers
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.formats.features import Features, as_source
from wellspec._input.formats.guide_counts import add_guide_calls
from wellspec._input.formats.stored_matrix import Node, is_array, open_root, stored_values
from wellspec._input.source import Decision, InMemory, Selectable, Source
from wellspec._storage.hdf5 import read_h5ad_parts
from wellspec._storage.retry import files_under, is_folder
from wellspec.errors import InputError, listing

# The usual names of MuData's modalities, in lower case.
_EXPRESSION_MODALITIES = ("rna", "gex", "gene", "genes", "gene_expression", "gene expression", "expression")
_GUIDE_MODALITIES = ("gdo", "grna", "guide", "guides", "sgrna", "crispr", "crispr guide capture")
_GUIDE_WORD = re.compile("guide|grna|crispr", re.IGNORECASE)


@dataclass(frozen=True)
class _Annotations:
    obs: pd.DataFrame
    var: pd.DataFrame
    raw_var: pd.DataFrame | None


def _read_annotations(group: Node) -> _Annotations:
    import anndata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # AnnData warns about old layouts, which are fine here.
        if is_array(group["obs"]):  # Before AnnData 0.7, only its whole-file reader restores categories.
            annotated = read_h5ad_parts(group, obs="obs", var="var", uns="uns")
            raw_var = None
            if "raw.var" in group:
                raw_var = read_h5ad_parts(group, obs="obs", var="raw.var").var
            return _Annotations(annotated.obs, annotated.var, raw_var)

        read_element: Any = anndata.io.read_elem
        obs = read_element(group["obs"])
        var = read_element(group["var"])
        raw_var = read_element(group["raw/var"]) if "raw/var" in group else None
        return _Annotations(obs, var, raw_var)


def _log_base(record: object) -> float | None:
    """From `uns["log1p"]`, in which scanpy leaves the base out or empty if it is e."""
    if not isinstance(record, Mapping):
        return None
    base = record.get("base")
    if base is None:
        return math.e
    if not isinstance(base, numbers.Real) or not 1 < float(base) < math.inf:
        raise InputError(
            f"uns['log1p']['base'] is {base!r}, which is no base of logs; set it to 2 or 10, or remove it."
        )
    return float(base)


def _stored_log_base(group: Node) -> float | None:
    if "uns/log1p" not in group or is_array(group["uns/log1p"]):
        return None
    record = group["uns/log1p"]
    has_base = "base" in record and record["base"].attrs.get("encoding-type") != "null"
    return _log_base({"base": np.ravel(record["base"][()])[0] if has_base else None})


def _files_of(path: Path) -> list[Path]:
    if is_folder(path):
        return files_under(path)
    return [path]


def _read_group(path: Path, group: Node) -> Features:
    """One AnnData: a whole file, or a modality of MuData."""
    annotations = _read_annotations(group)
    locations = {"X": "X"}
    if "layers" in group:
        for name in sorted(group["layers"]):
            locations[name] = f"layers/{name}"
    # A layer called "raw" hides AnnData's `.raw`.
    raw_var = None
    if "raw" not in locations:
        locations["raw"] = "raw.X" if "raw.X" in group else "raw/X"
        raw_var = annotations.raw_var

    layers: dict[str, Selectable] = {}
    for name, location in locations.items():
        if location not in group:
            continue
        values = stored_values(path, group[location])
        if values is not None:
            layers[name] = values
    return Features(annotations.obs, annotations.var, layers, raw_var, _stored_log_base(group))


def stored_shape(path: Path) -> tuple[int, int]:
    """Of X, without reading anything else; (0, 0) if it has none."""
    with open_root(path) as root:
        values = stored_values(path, root["X"]) if "X" in root else None
    return (0, 0) if values is None else values.shape


def read_anndata(path: Path, settings: Settings) -> Source:
    """An h5ad or h5mu file, or the same in Zarr."""
    with open_root(path) as root:
        if "mod" in root:
            return _read_mudata(path, root, settings)
        if "obs" not in root or "var" not in root:
            raise InputError(f"{path} is not AnnData, MuData or Cell Ranger output: it holds {listing(root)}.")
        kind = "AnnData Zarr" if is_folder(path) else "h5ad"
        return as_source(kind, _read_group(path, root), _files_of(path), settings)


def _guide_modalities(modalities: list[str]) -> list[str]:
    """Those with a usual name; else those whose name mentions guides."""
    usual = [name for name in modalities if name.lower() in _GUIDE_MODALITIES]
    return usual or [name for name in modalities if _GUIDE_WORD.search(name)]


def _choose_modality(path: Path, modalities: list[str], settings: Settings) -> str:
    """The one given; else the one named for expression; else the one not named for guides."""
    if settings.modality is not None:
        if settings.modality not in modalities:
            raise InputError(f"{path} has no modality {settings.modality!r}; it has {listing(modalities)}.")
        return settings.modality
    candidates = [name for name in modalities if name.lower() in _EXPRESSION_MODALITIES]
    if not candidates:
        candidates = [name for name in modalities if name.lower() not in _GUIDE_MODALITIES]
    if len(candidates) != 1:
        raise InputError(f"Any of the modalities {listing(modalities)} could hold expression; choose with --modality.")
    return candidates[0]


def _add_annotations(obs: pd.DataFrame, other_obs: pd.DataFrame, modality: str) -> None:
    """Add the columns that `obs` lacks. MuData repeats a modality's columns as 'modality:column'."""
    if not other_obs.index.is_unique:
        return
    new_columns = [name for name in other_obs if name not in obs and not name.startswith(f"{modality}:")]
    obs[new_columns] = other_obs[new_columns].reindex(obs.index)


def _read_mudata(path: Path, root: Node, settings: Settings) -> Source:
    modalities = sorted(root["mod"])
    chosen = _choose_modality(path, modalities, settings)
    expression = _read_group(path, root["mod"][chosen])
    guide_names = _guide_modalities([name for name in modalities if name != chosen])
    guide_modalities = [_read_group(path, root["mod"][name]) for name in guide_names]

    _add_annotations(expression.obs, _read_annotations(root).obs, chosen)
    for guides in guide_modalities:
        _add_annotations(expression.obs, guides.obs, chosen)

    # A modality of their own is a surer home of the guides than any that were left among the genes.
    has_guide_modality = len(guide_modalities) == 1 and guide_modalities[0].obs.index.is_unique
    source = as_source("h5mu", expression, _files_of(path), settings, call_guides=not has_guide_modality)
    source.decisions.insert(0, Decision("modality", chosen, f"of {listing(modalities)}", "--modality"))
    if has_guide_modality:
        guides = guide_modalities[0]
        add_guide_calls(source, guides.var, guides.layers, settings, cells=guides.obs.index)
    return source


def from_memory(adata: object, settings: Settings) -> Source:
    """The caller's AnnData, which is left as it is."""
    from anndata import AnnData

    if not isinstance(adata, AnnData):
        raise InputError(f"Cannot screen a {type(adata).__name__}; pass an AnnData object or a path.")
    matrices = {"X": adata.X}
    for name in adata.layers:
        if name is not None:
            matrices[name] = adata.layers[name]
    raw_var = None
    if adata.raw is not None and "raw" not in matrices:
        matrices["raw"] = adata.raw.X
        raw_var = adata.raw.var

    layers: dict[str, Selectable] = {name: InMemory(matrix) for name, matrix in matrices.items() if matrix is not None}
    obs = pd.DataFrame(adata.obs).copy()
    var = pd.DataFrame(adata.var).copy()
    features = Features(obs, var, layers, raw_var, _log_base(adata.uns.get("log1p")))
    return as_source("AnnData in memory", features, [], settings)
