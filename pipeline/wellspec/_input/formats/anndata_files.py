"""AnnData in memory, in h5ad files of every age and in Zarr, and the expression modality of h5mu files."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.formats.guide_calls import GUIDE_CALL_COLUMN, call_guides, guide_call_decision
from wellspec._input.formats.stored_matrix import Node, is_array, open_root, stored_values
from wellspec._input.source import Decision, InMemory, Source, Values
from wellspec._storage.hdf5 import read_h5ad_parts
from wellspec.errors import InputError, listing

# The usual names of MuData's modalities, in lower case.
_EXPRESSION_MODALITIES = ("rna", "gex", "gene", "genes", "gene_expression", "gene expression", "expression")
_GUIDE_MODALITIES = ("gdo", "grna", "guide", "guides", "sgrna", "crispr", "crispr guide capture")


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


def _files_of(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    return [path]


def _read_group(path: Path, group: Node, kind: str) -> Source:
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

    layers: dict[str, Values] = {}
    for name, location in locations.items():
        if location not in group:
            continue
        values = stored_values(path, group[location])
        if values is not None:
            layers[name] = values
    return Source(kind, annotations.obs, annotations.var, layers, _files_of(path), raw_var=raw_var)


def read_anndata(path: Path, settings: Settings) -> Source:
    """An h5ad or h5mu file, or the same in Zarr."""
    with open_root(path) as root:
        if "mod" in root:
            return _read_mudata(path, root, settings)
        if "obs" not in root or "var" not in root:
            raise InputError(f"{path} is not AnnData, MuData or Cell Ranger output: it holds {listing(root)}.")
        kind = "AnnData Zarr" if path.is_dir() else "h5ad"
        return _read_group(path, root, kind)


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


def _add_annotations(source: Source, other_obs: pd.DataFrame, modality: str) -> None:
    """Add the columns that the source lacks. MuData repeats a modality's columns as 'modality:column'."""
    if not other_obs.index.is_unique:
        return
    new_columns = [name for name in other_obs if name not in source.obs and not name.startswith(f"{modality}:")]
    source.obs[new_columns] = other_obs[new_columns].reindex(source.obs.index)


def _add_guide_calls(source: Source, guides: Source) -> None:
    if "X" not in guides.layers or not guides.obs.index.is_unique:
        return
    calls = call_guides(guides.layers["X"], list(guides.var.index))
    source.obs[GUIDE_CALL_COLUMN] = pd.Series(calls, guides.obs.index).reindex(source.obs.index)
    source.decisions.append(guide_call_decision(len(guides.var)))


def _read_mudata(path: Path, root: Node, settings: Settings) -> Source:
    modalities = sorted(root["mod"])
    expression = _choose_modality(path, modalities, settings)
    source = _read_group(path, root["mod"][expression], "h5mu")
    source.decisions.append(Decision("modality", expression, f"of {listing(modalities)}", "--modality"))

    guide_modalities = [name for name in modalities if name.lower() in _GUIDE_MODALITIES and name != expression]
    guide_sources = [_read_group(path, root["mod"][name], "h5mu") for name in guide_modalities]
    _add_annotations(source, _read_annotations(root).obs, expression)
    for guides in guide_sources:
        _add_annotations(source, guides.obs, expression)
    if len(guide_sources) == 1:
        _add_guide_calls(source, guide_sources[0])
    return source


def from_memory(adata: object) -> Source:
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

    layers: dict[str, Values] = {name: InMemory(matrix) for name, matrix in matrices.items() if matrix is not None}
    obs = pd.DataFrame(adata.obs).copy()
    var = pd.DataFrame(adata.var).copy()
    return Source("AnnData in memory", obs, var, layers, files=[], raw_var=raw_var)
