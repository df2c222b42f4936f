"""AnnData in memory, in h5ad files of every age and in Zarr, and the expression modality of h5mu files."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import zarr
from scipy import sparse

from wellspec._config.settings import Settings
from wellspec._input.guide_calls import GUIDE_CALL_COLUMN, call_guides, guide_call_decision
from wellspec._input.source import Decision, InMemory, Source, Values, dense
from wellspec.errors import InputError, listing
from wellspec_core import Array

_EXPRESSION_MODALITIES = ("rna", "gex", "gene", "genes", "gene_expression", "gene expression", "expression")
_GUIDE_MODALITIES = ("gdo", "grna", "guide", "guides", "sgrna", "crispr", "crispr guide capture")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if path.is_dir():
        yield zarr.open_group(path, mode="r")
    else:
        with h5py.File(path, "r") as file:
            yield file


@dataclass
class StoredValues(Values):
    """A dense or compressed sparse matrix in an HDF5 file or a Zarr store; `keep` selects genes of a CSR one."""

    path: Path
    location: str
    shape: tuple[int, int]
    axis: int = 0
    keep: Array | None = None

    def identity(self) -> str:
        return self.location

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        with _opened(self.path) as root:
            node = root[self.location]
            for start, stop in bounds:
                if hasattr(node, "dtype"):
                    yield dense(node[start:stop])
                    continue
                pointers = node["indptr"][start : stop + 1].astype(np.int64)
                stored = slice(int(pointers[0]), int(pointers[-1]))
                width = self.shape[1 - self.axis] if self.keep is None else len(self.keep)
                parts = dense(node["data"][stored]), node["indices"][stored], pointers - pointers[0]
                lines = sparse.csr_matrix(parts, shape=(stop - start, width))
                lines.check_format()  # SciPy trusts the indices, and a damaged file could make it write anywhere.
                yield dense(lines.T if self.axis else lines if self.keep is None else lines[:, self.keep])


def _stored_values(path: Path, node: Any) -> Values | None:
    location = node.name.strip("/")
    if hasattr(node, "dtype"):
        return (
            StoredValues(path, location, node.shape)
            if len(node.shape or ()) == 2 and node.dtype.kind in "biuf"
            else None
        )
    layout = str(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", "")))
    if "csr" not in layout and "csc" not in layout:
        return None
    rows, columns = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    return StoredValues(path, location, (int(rows), int(columns)), int("csc" in layout))


def _annotations(path: Path, group: Any) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]:
    import anndata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # AnnData warns about old layouts, which are fine here.
        if hasattr(group["obs"], "dtype"):  # Before AnnData 0.7, only its whole-file reader restores categories.
            old = anndata.read_h5ad(path, backed="r")
            old.file.close()
            return old.obs, old.var, None if old.raw is None else old.raw.var
        read: Any = anndata.io.read_elem
        return read(group["obs"]), read(group["var"]), read(group["raw/var"]) if "raw/var" in group else None


def _read_group(path: Path, group: Any, kind: str) -> Source:
    obs, var, raw_var = _annotations(path, group)
    locations = {"X": "X"} | {name: f"layers/{name}" for name in (sorted(group["layers"]) if "layers" in group else ())}
    locations.setdefault("raw", "raw.X" if "raw.X" in group else "raw/X")
    found = {name: _stored_values(path, group[at]) for name, at in locations.items() if at in group}
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    layers = {name: values for name, values in found.items() if values is not None}
    return Source(kind, obs, var, layers, files, raw_var=None if locations["raw"].startswith("layers") else raw_var)


def read_anndata(path: Path, settings: Settings) -> Source:
    """An h5ad or h5mu file, or the same in Zarr."""
    with _opened(path) as root:
        if "mod" in root:
            return _read_mudata(path, root, settings)
        if "obs" not in root or "var" not in root:
            raise InputError(f"{path} is not AnnData, MuData or Cell Ranger output: it holds {listing(root)}.")
        return _read_group(path, root, "AnnData Zarr" if path.is_dir() else "h5ad")


def _read_mudata(path: Path, root: Any, settings: Settings) -> Source:
    names = sorted(root["mod"])
    others = [name for name in names if name.lower() not in _GUIDE_MODALITIES]
    likely = [name for name in names if name.lower() in _EXPRESSION_MODALITIES] or others
    if settings.modality is not None and settings.modality not in names:
        raise InputError(f"{path} has no modality {settings.modality!r}; it has {listing(names)}.")
    if settings.modality is None and len(likely) != 1:
        raise InputError(f"Any of the modalities {listing(names)} could hold expression; choose with --modality.")
    name = settings.modality or likely[0]
    source = _read_group(path, root["mod"][name], "h5mu")
    source.decisions.append(Decision("modality", name, f"of {listing(names)}", "--modality"))
    guides = [_read_group(path, root["mod"][other], "") for other in names if other not in (*others, name)]
    for annotations in [_annotations(path, root)[0], *(guide.obs for guide in guides)]:
        if annotations.index.is_unique:
            extra = annotations[[c for c in annotations if c not in source.obs and not c.startswith(f"{name}:")]]
            source.obs[list(extra)] = extra.reindex(source.obs.index)
    if len(guides) == 1 and "X" in guides[0].layers and guides[0].obs.index.is_unique:
        calls = pd.Series(call_guides(guides[0].layers["X"], list(guides[0].var.index)), guides[0].obs.index)
        source.obs[GUIDE_CALL_COLUMN] = calls.reindex(source.obs.index)
        source.decisions.append(guide_call_decision(len(guides[0].var)))
    return source


def from_memory(adata: Any) -> Source:
    """The caller's AnnData, which is left as it is."""
    from anndata import AnnData

    if not isinstance(adata, AnnData):
        raise InputError(f"Cannot screen a {type(adata).__name__}; pass an AnnData object or a path.")
    matrices = {"X": adata.X, **{name: adata.layers[name] for name in adata.layers if name is not None}}
    has_raw = adata.raw is not None and "raw" not in matrices
    if has_raw:
        matrices["raw"] = adata.raw.X
    layers: dict[str, Values] = {name: InMemory(matrix) for name, matrix in matrices.items() if matrix is not None}
    obs, var = pd.DataFrame(adata.obs).copy(), pd.DataFrame(adata.var).copy()
    return Source("AnnData in memory", obs, var, layers, [], raw_var=adata.raw.var if has_raw else None)
