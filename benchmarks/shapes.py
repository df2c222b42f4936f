"""Simulated files in the shapes of public ones."""

import subprocess

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.common import SEED
from benchmarks.measure import WELLSPEC

CELL_RANGER_GENES = 38_606
_VALUES_AT_ONCE = 2**25


def simulated_file(path, **sizes):
    """The realistic simulation at K562's counts, written in pieces."""
    if not path.exists():
        options = [f"--{name.replace('_', '-')}={value}" for name, value in sizes.items()]
        subprocess.run([*WELLSPEC, "simulate", path, "--realistic", f"--seed={SEED}", *options], check=True)
    return path


def _with_more_targets(obs, targets):
    """Each knockdown keeps its share of the cells. The others are given targets that are not measured."""
    labels = obs["perturbation"].to_numpy(object)
    draws = np.random.default_rng(0).integers(targets, size=len(obs))
    is_renamed = (labels != "non-targeting") & (draws >= obs["perturbation"].nunique() - 1)
    labels[is_renamed] = np.array([f"G{draw + 1:05}X" for draw in range(targets)], object)[draws[is_renamed]]
    guides = [label + guide[guide.rindex("_") :] for label, guide in zip(labels, obs["guide"], strict=True)]
    return obs.assign(perturbation=pd.Categorical(labels), guide=pd.Categorical(guides))


def sparse_file(path, dense_path, *, columns=None, targets=None):
    """The same counts as CSR, scattered among so many columns, and spread over so many targets."""
    if path.exists():
        return path
    with h5py.File(dense_path) as dense, h5py.File(path, "w") as file:
        obs, var = (anndata.io.read_elem(dense[name]) for name in ("obs", "var"))
        columns = columns or len(var)
        places = np.sort(np.random.default_rng(0).permutation(columns)[: len(var)])
        names = np.array([f"EMPTY{column}" for column in range(columns)], object)
        names[places] = var.index
        anndata.io.write_elem(file, "obs", obs if targets is None else _with_more_targets(obs, targets))
        anndata.io.write_elem(file, "var", pd.DataFrame(index=pd.Index(names, dtype=object)))
        anndata.io.write_elem(
            file,
            "X",
            sparse.csr_matrix((0, columns), dtype=np.float32),
            dataset_kwargs={"chunks": (2**18,), "indptr_dtype": "int64"},
        )
        stored = anndata.io.sparse_dataset(file["X"])
        step = _VALUES_AT_ONCE // len(var)
        for first in range(0, len(obs), step):
            block = sparse.csr_matrix(dense["X"][first : first + step])
            stored.append(
                sparse.csr_matrix((block.data, places[block.indices], block.indptr), (block.shape[0], columns))
            )
    return path
