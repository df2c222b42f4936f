"""Loom files: a dense HDF5 matrix of genes by cells, with attributes of its rows and columns."""

import html
from pathlib import Path

import h5py
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import column_key
from wellspec._input.formats.features import Features, as_source
from wellspec._input.formats.stored_matrix import StoredValues, is_array
from wellspec._input.source import BY_GENE, NUMERIC_KINDS, Selectable, Source
from wellspec._storage.hdf5 import open_hdf5
from wellspec.errors import InputError, listing

# The attributes that name genes and cells, as loompy, AnnData and the Human Cell Atlas write them.
_GENE_NAMES = ("gene", "var_names", "gene_names", "gene_name", "accession", "ensembl_ids", "gene_id")
_CELL_NAMES = ("cellid", "obs_names", "cell_names", "cell_id", "barcode")


def is_loom(path: Path) -> bool:
    """Does the HDF5 file have Loom's parts?"""
    with open_hdf5(path) as file:
        return all(name in file for name in ("matrix", "row_attrs", "col_attrs"))


def _read_attributes(group: h5py.Group, length: int) -> pd.DataFrame:
    """Those with one value a row, which leaves out embeddings."""
    attributes = pd.DataFrame(index=pd.RangeIndex(length).astype(str))
    for name, dataset in group.items():
        if not is_array(dataset) or dataset.ndim != 1:
            continue
        if h5py.check_string_dtype(dataset.dtype):
            # Before version 3, Loom wrote other characters than ASCII as XML entities.
            attributes[name] = [html.unescape(text) for text in dataset.asstr("utf-8")[:]]
        else:
            attributes[name] = dataset[:]
    return attributes


def _naming_column(attributes: pd.DataFrame, known_names: tuple[str, ...]) -> str | None:
    for name in known_names:
        for column in attributes:
            if column_key(column) == name:
                return column
    return None


def read_loom(path: Path, settings: Settings) -> Source:
    """The main matrix is the layer X."""
    with open_hdf5(path) as file:
        genes, cells = file["matrix"].shape
        var = _read_attributes(file["row_attrs"], genes)
        obs = _read_attributes(file["col_attrs"], cells)
        locations = {"X": "matrix"}
        for name in sorted(file.get("layers", ())):
            locations.setdefault(name, f"layers/{name}")
        layers: dict[str, Selectable] = {}
        for name, location in locations.items():
            if file[location].shape == (genes, cells) and file[location].dtype.kind in NUMERIC_KINDS:
                layers[name] = StoredValues(path, location, (cells, genes), BY_GENE, is_sparse=False)

    gene_column = _naming_column(var, _GENE_NAMES)
    if gene_column is None:
        raise InputError(f"{path} has the row attributes {listing(var)}; call the one that names the genes 'Gene'.")
    var = var.set_index(gene_column).rename(columns={"Accession": "gene_ids"})
    if cell_column := _naming_column(obs, _CELL_NAMES):
        obs = obs.set_index(cell_column)
    return as_source("Loom", Features(obs, var, layers), [path], settings)
