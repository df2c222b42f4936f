import errno
from pathlib import Path

import anndata
import numpy as np
import pytest
import zarr

from helpers import require
from wellspec._storage.hdf5 import write_h5ad
from wellspec._storage.nodes import DamagedCache, Matrix


def random_matrix(folder, generator):
    shape, chunks = (tuple(generator.integers(1, most, 2).tolist()) for most in (40, 9))
    axis = int(generator.integers(2))
    matrix = Matrix(folder / "matrix-1", shape, axis, chunks[axis] * int(generator.integers(1, 4)), chunks)
    return matrix, generator.normal(size=shape).astype(np.float32)


def fill(matrix, values):
    for piece in matrix.missing():
        matrix.write(piece, values.take(range(*matrix.bounds(piece)), axis=matrix.axis))


@pytest.mark.parametrize("seed", range(8))
def test_zarr_reads_our_shards_and_we_read_its(tmp_path, seed):
    generator = np.random.default_rng(seed)
    matrix, values = random_matrix(tmp_path, generator)
    fill(matrix, values)
    array = zarr.open_array(matrix.path, mode="r+")
    np.testing.assert_array_equal(array[:], values)
    array[:] = -values
    for order in "CFCFCF":
        rows, columns = (tuple(sorted(generator.choice(size + 1, 2, replace=False).tolist())) for size in matrix.shape)
        np.testing.assert_array_equal(matrix.read(rows, columns, order=order), -values[slice(*rows), slice(*columns)])


def test_no_altered_byte_of_a_shard_is_served(tmp_path):
    matrix = Matrix(tmp_path / "matrix-1", (2, 3), 0, 2, (1, 3))
    fill(matrix, np.arange(6.0).reshape(2, 3))
    sound = (matrix.path / "c.0.0").read_bytes()
    for place, byte in enumerate(sound):
        (matrix.path / "c.0.0").write_bytes(sound[:place] + bytes([byte ^ 4]) + sound[place + 1 :])
        with pytest.raises(DamagedCache):
            matrix.read((0, 2), (0, 3))


def test_a_large_h5ad_is_written_in_place_and_a_full_disk_is_reported(tmp_path):
    values = np.random.default_rng(0).random((1500, 1500), np.float32)
    adata = anndata.AnnData(values, layers={"p": values / 2})
    write_h5ad(adata, tmp_path / "large.h5ad")
    np.testing.assert_array_equal(anndata.read_h5ad(tmp_path / "large.h5ad").layers["p"], values / 2)
    require(Path("/dev/full").exists(), "/dev/full")
    with pytest.raises(OSError) as raised:
        write_h5ad(adata, Path("/dev/full"))
    assert raised.value.errno == errno.ENOSPC
