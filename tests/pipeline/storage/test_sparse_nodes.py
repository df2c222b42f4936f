from dataclasses import dataclass

import numpy as np
import pytest
import zarr
from scipy import sparse

from wellspec._storage.array_records import ArrayRecords
from wellspec._storage.nodes import DamagedCache
from wellspec._storage.sparse_matrix import Column, SparseMatrix, places_of
from wellspec_core.unstable import Array


def filled(folder, generator):
    shape, chunks = (tuple(generator.integers(1, most, 2).tolist()) for most in (40, 9))
    axis = int(generator.integers(2))
    step = chunks[axis] * (int(generator.integers(1, 4)) if axis else 1)
    matrix = SparseMatrix(folder / "input-1", shape, axis, step, chunks)
    values = (generator.normal(size=shape) * (generator.random(shape) < generator.random(shape[1]) - 0.3)).astype("f4")
    if generator.random() < 0.5:
        values = np.rint(np.abs(values) * generator.choice([3, 30_000])).astype("f4")
    for piece in matrix.missing():
        matrix.write(piece, sparse.csc_matrix(values.take(range(*matrix.bounds(piece)), axis=axis)))
    return matrix, values


@pytest.mark.parametrize("seed", range(12))
def test_any_genes_and_cells_come_back_as_they_were_written(tmp_path, seed):
    generator = np.random.default_rng(seed)
    matrix, values = filled(tmp_path, generator)
    cells, genes = values.shape
    assert matrix.missing() == []
    for _ in range(4):
        wanted, rows = generator.integers(genes, size=6).tolist(), generator.permutation(cells)[: cells // 2]
        first, stop = sorted(generator.choice(cells + 1, 2, replace=False).tolist())
        np.testing.assert_array_equal(matrix.dense(wanted, (first, stop)), values[first:stop, wanted].T)
        np.testing.assert_array_equal(matrix.gathered(wanted, rows), values[rows][:, wanted].T)


def test_columns_are_written_with_some_of_their_cells_in_a_new_order(tmp_path):
    generator = np.random.default_rng(0)
    values, rows = (generator.poisson(0.5, (30, 5)) * [1, 1, -1, 0.5, 0]).astype("f4"), generator.permutation(30)[:23]
    matrix = SparseMatrix(tmp_path / "cells-1", (23, 5), 1, 5, (7, 1))
    columns = [Column.of(Column.of(of_gene).among(places_of(rows, 30), 23)) for of_gene in values.T]
    matrix.write_columns(*matrix.missing(), lambda: columns)
    np.testing.assert_array_equal(matrix.dense(range(5), (0, 23)), values[rows].T)


def test_zarr_reads_a_chunk_as_the_manual_describes_it(tmp_path):
    matrix = SparseMatrix(tmp_path / "input-1", (4, 2), 0, 4, (4, 2))
    matrix.write(*matrix.missing(), sparse.csc_matrix(np.array([[0, 0], [5, 0], [0, 7], [6, 0]], "f4")))
    words = np.frombuffer(zarr.open_array(matrix.path, mode="r")[:][0, 0], "<u4")
    assert words[:2].tolist() == [2, 1]
    distances, counts = words[2:].view("<u2").reshape(-1, 2).T
    assert (np.cumsum(distances, dtype="u2").tolist(), counts.tolist()) == ([1, 3, 2], [5, 6, 7])


def test_no_altered_byte_is_served_and_the_piece_is_listed_again(tmp_path):
    matrix = SparseMatrix(tmp_path / "input-1", (2, 3), 0, 2, (2, 2))
    matrix.write(*matrix.missing(), sparse.csc_matrix(np.array([[1, 2, 0], [0, 3, 0]], "f4")))
    sound = (matrix.path / "c.0.0").read_bytes()
    for place, byte in enumerate(sound):
        (matrix.path / "c.0.0").write_bytes(sound[:place] + bytes([byte ^ 4]) + sound[place + 1 :])
        with pytest.raises(DamagedCache):
            matrix.dense(range(3), (0, 2))
    assert matrix.missing() == [0]


@dataclass(frozen=True)
class Part:
    values: Array
    label: str | None


@dataclass(frozen=True)
class Whole:
    parts: list[Part]
    by_row: dict[int, Array]
    share: float


def test_a_record_keeps_its_nesting_and_each_arrays_type_and_shape(tmp_path):
    arrays = [np.arange(6.0).reshape(2, 3).T, np.array([True, False, True]), np.empty((0, 4), "i2"), np.array(3, "f4")]
    records = ArrayRecords.at(tmp_path / "wholes-1", 2, Whole)
    assert records.missing() == [0, 1]
    records.write(1, Whole([Part(values, None) for values in arrays], {7: np.arange(5)}, np.float32("nan")))
    whole = records.read(1)
    for part, values in zip(whole.parts, arrays, strict=True):
        np.testing.assert_array_equal(part.values, values, strict=True)
    assert whole.by_row[7].tolist() == [0, 1, 2, 3, 4]
    assert np.isnan(whole.share)
    assert records.missing() == [0]
    with pytest.raises(TypeError):
        records.write(0, Part(np.array(["text"], object), None))
