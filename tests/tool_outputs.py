"""A small made-up screen, and writers of it in the layouts of the field's tools."""

import gzip
from dataclasses import dataclass

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import io, sparse

from wellspec._config.settings import Settings
from wellspec._input.interpret import interpret
from wellspec._input.labels import CONTROL

GENES = ["GATA1", "KLF1", "MYC", "NPM1"]
GENE_IDS = [f"ENSG{number:011}" for number in range(1, 5)]
GUIDES = ["GATA1-1", "MYC-1", "NTC-1", "NTC-2"]
ROLE_OF_GUIDE = np.array([0, 2, CONTROL, CONTROL])
TYPES = ["Gene Expression"] * 4 + ["CRISPR Guide Capture"] * 4 + ["Antibody Capture"]


@dataclass
class Cells:
    barcodes: np.ndarray
    counts: np.ndarray
    guide: np.ndarray

    @property
    def roles(self):
        return ROLE_OF_GUIDE[self.guide]

    @property
    def guide_counts(self):
        """One ambient UMI of every guide, and many of the cell's own."""
        return 1 + 40 * np.eye(len(GUIDES), dtype=int)[self.guide]

    @property
    def all_features(self):
        antibody = np.full((len(self.guide), 1), 900)
        return np.hstack([self.counts, self.guide_counts, antibody])

    def __add__(self, other):
        return Cells(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in vars(self)))


def make_cells(seed, cells=120, suffix="-1"):
    random = np.random.default_rng(seed)
    barcodes = np.array(["".join(random.choice(list("ACGT"), 16)) + suffix for _ in range(cells)])
    counts = random.poisson(random.lognormal(3, 0.5, (cells, 1)), (cells, len(GENES)))
    return Cells(barcodes, counts, random.integers(len(GUIDES), size=cells))


def write_mtx(folder, cells, prefix="", guides=GUIDES):
    folder.mkdir(parents=True, exist_ok=True)
    with gzip.open(folder / f"{prefix}matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_matrix(cells.all_features.T))
    features = pd.DataFrame([[*GENE_IDS, *guides, "CD71"], [*GENES, *guides, "CD71"], TYPES]).T
    features.to_csv(folder / f"{prefix}features.tsv.gz", sep="\t", header=False, index=False)
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(cells.barcodes))


def write_h5(path, cells):
    path.parent.mkdir(parents=True, exist_ok=True)
    matrix = sparse.csc_matrix(cells.all_features.T)
    texts = {
        "barcodes": cells.barcodes,
        "features/id": [*GENE_IDS, *GUIDES, "CD71"],
        "features/name": [*GENES, *GUIDES, "CD71"],
        "features/feature_type": TYPES,
    }
    with h5py.File(path, "w") as file:
        for name in "data", "indices", "indptr", "shape":
            file[f"matrix/{name}"] = getattr(matrix, name)
        for name, strings in texts.items():
            file[f"matrix/{name}"] = np.array(list(strings), "S")


def as_anndata(cells, convert=np.asarray):
    var = pd.DataFrame({"feature_types": TYPES}, index=[*GENES, *GUIDES, "CD71"])
    return anndata.AnnData(convert(cells.all_features.astype(np.float32)), pd.DataFrame(index=cells.barcodes), var)


def read(data, **options):
    return interpret(data, Settings(**options))


def values_of(experiment):
    values = experiment.values
    length = values.line_count
    return np.concatenate(list(values.pieces([(0, length // 3), (length // 3, length)])), values.axis)


def assert_holds(experiment, cells):
    assert experiment.genes.names == GENES
    np.testing.assert_array_equal(values_of(experiment), cells.counts)
    np.testing.assert_array_equal(experiment.roles, cells.roles)
