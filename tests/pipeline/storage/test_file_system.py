"""What a cluster's file system does to a run. The errors come from the system's own calls."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from scipy import sparse

import wellspec
from faults import Faults
from helpers import computed, finish, require, start, tables
from wellspec._stages import read as read_stage
from wellspec._storage.folder import read_json
from wellspec._storage.hdf5 import is_hdf5, open_hdf5
from wellspec._storage.nodes import DamagedCache, Matrix, Records
from wellspec._storage.sparse_matrix import SparseMatrix

pytestmark = pytest.mark.slow


@pytest.fixture
def faults(tmp_path):
    return Faults(tmp_path / "shared", tmp_path)


def python(script, *arguments, env):
    return subprocess.check_output([sys.executable, "-c", script, *arguments], env=env, text=True)


def stored_chunks(folder):
    """A chunk that is written again gets another time. What every run writes afresh is left out."""
    kept = [node for node in folder.glob("*-*/") if not read_json(node / "zarr.json")["attributes"].get("scratch")]
    return {file: file.stat().st_mtime_ns for node in kept for file in node.glob("c.*") if file.suffix != ".partial"}


def test_passing_errors_and_no_locks_change_no_byte_and_cost_no_stored_work(small_file, finished, faults):
    data = shutil.copy(small_file, faults.folder)
    out = faults.folder / "out"
    command = ["run", data, "--out", out, "--splits", 2, "--workers", 1]
    finish(start(*command, env=faults.environment(rate=0.03, flock_errno=errno.ENOLCK)))
    assert tables(out) == tables(finished)
    assert wellspec.load(out).effects.to_df().equals(wellspec.load(finished).effects.to_df())
    assert {"open", "read", "write", "stat", "rename", "flock"} <= {fault.operation for fault in faults.injected()}
    assert len({fault.pid for fault in faults.injected()}) > 1
    assert Path(data) in {fault.path for fault in faults.injected()}

    chunks = stored_chunks(out / "cache.zarr")
    finish(start(*command, env=faults.environment(rate=0.1, flock_errno=524, seed=1)))
    assert computed(out) == {}
    assert stored_chunks(out / "cache.zarr") == chunks
    assert tables(out) == tables(finished)


def filled_matrix(folder):
    matrix = Matrix(folder / "matrix-1", (6, 4), 0, 2, (1, 4))
    for piece in matrix.missing():
        matrix.write(piece, np.full((2, 4), piece))
    return matrix


@pytest.mark.parametrize("name", ["zarr.json", "/c."])
def test_an_error_that_lasts_is_reported_and_removes_nothing(faults, name):
    filled_matrix(faults.folder)
    records = Records(faults.folder / "records-1", 2, int)
    records.missing([0, 1])
    records.write({0: 5})
    files = sorted(faults.folder.rglob("*"))
    script = """
import pathlib, sys
from wellspec._storage import nodes, retry
retry.PAUSES_SECONDS = (0, 0)
folder = pathlib.Path(sys.argv[1])
matrix = nodes.Matrix(folder / "matrix-1", (6, 4), 0, 2, (1, 4))
records = nodes.Records(folder / "records-1", 2, int)
for use in lambda: matrix.missing() or matrix.read((0, 1), (0, 4)), lambda: records.missing([0, 1]):
    try:
        use()
    except OSError as error:
        print(error.errno)
"""
    environment = faults.environment(rate=1, operations=["read"], name=name, errno=errno.EIO, lasting=True)
    assert python(script, faults.folder, env=environment).split() == [str(errno.EIO)] * 2
    assert sorted(faults.folder.rglob("*")) == files


def test_a_piece_that_one_machine_does_not_see_yet_is_kept(faults):
    matrix = filled_matrix(faults.folder)
    script = """
import pathlib, sys
from wellspec._storage.nodes import Matrix
print(Matrix(pathlib.Path(sys.argv[1]), (6, 4), 0, 2, (1, 4)).read((2, 4), (0, 4)).sum())
"""
    environment = faults.environment(rate=1, operations=["open"], name="c.1.0", errno=errno.ENOENT)
    assert python(script, matrix.path, env=environment) == "8.0\n"
    assert faults.injected()
    assert matrix.missing() == []


@pytest.mark.parametrize("kept_bytes", [0, 3, -9])
def test_only_the_damaged_piece_is_lost(tmp_path, kept_bytes):
    matrix = filled_matrix(tmp_path)
    metadata, piece = matrix.path / "zarr.json", matrix.path / "c.1.0"
    metadata.write_bytes(metadata.read_bytes()[:kept_bytes])
    assert matrix.missing() == []
    assert zarr.open_array(matrix.path)[:].sum() == matrix.read((0, 6), (0, 4)).sum() == 24
    piece.write_bytes(piece.read_bytes()[:kept_bytes])
    with pytest.raises(DamagedCache):
        matrix.read((0, 6), (0, 4))
    assert matrix.missing() == [1]
    assert (matrix.read((4, 6), (0, 4)) == 2).all()


def test_hdf5_files_with_a_user_block_or_parts_in_other_files_are_read(tmp_path):
    with h5py.File(tmp_path / "values.h5", "w", userblock_size=2048) as file:
        file["X"] = np.arange(5)
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["group/X"] = h5py.ExternalLink("values.h5", "X")
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((5,), int)
        layout[:] = h5py.VirtualSource("values.h5", "X", (5,))
        file.create_virtual_dataset("X", layout)
    for name, location in ("values.h5", "X"), ("linked.h5", "group/X"), ("virtual.h5", "X"):
        assert is_hdf5(tmp_path / name)
        with open_hdf5(tmp_path / name) as file:
            assert file[location][:].tolist() == [0, 1, 2, 3, 4]


def disturb_the_read(monkeypatch, disturb):
    """`disturb` is called once the input has its fingerprint, just before it is copied."""
    check_disk = read_stage._check_disk

    def disturb_and_check(*arguments):
        disturb()
        check_disk(*arguments)

    monkeypatch.setattr(read_stage, "_check_disk", disturb_and_check)


def test_a_chmod_during_the_read_keeps_the_copy_and_a_hidden_edit_does_not(
    small_file, screen, finished, tmp_path, monkeypatch
):
    data = Path(shutil.copy(small_file, tmp_path))
    out = shutil.copytree(finished, tmp_path / "out")
    disturb_the_read(monkeypatch, lambda: data.chmod(0o640))
    screen(data, out)
    assert computed(out) == {}

    def edit_and_set_the_time_back():
        status = data.stat()
        with h5py.File(data, "r+") as file:
            file["X"][0, 0] += 1
        os.utime(data, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert data.stat().st_size == status.st_size

    disturb_the_read(monkeypatch, edit_and_set_the_time_back)
    with pytest.raises(wellspec.InputError, match="changed while it was being read"):
        screen(data, out)
    assert not list(out.glob("cache.zarr/input-*"))


def test_the_cache_may_be_a_link_to_another_disk(small_file, screen, finished, tmp_path):
    other_disk = Path("/dev/shm")
    require(other_disk.is_dir() and other_disk.stat().st_dev != tmp_path.stat().st_dev, "a second file system")
    with tempfile.TemporaryDirectory(dir=other_disk) as scratch:
        (tmp_path / "cache.zarr").symlink_to(shutil.copytree(finished / "cache.zarr", Path(scratch) / "cache"))
        leftovers = [folder / ".writing-1-edges.csv" for folder in (tmp_path, tmp_path / "cache.zarr")]
        leftovers.append(next(tmp_path.glob("cache.zarr/select-*")) / "c.f00d.partial")
        for leftover in leftovers:
            leftover.write_text("left by a killed run")
        screen(small_file, tmp_path)
        assert not any(leftover.exists() for leftover in leftovers)
    assert tables(tmp_path) == tables(finished)
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(finished))


def test_no_sample_of_a_folder_is_left_out_after_a_passing_error(faults):
    for sample in range(20):
        (faults.folder / f"sample{sample}").mkdir()
        (faults.folder / f"sample{sample}/matrix.mtx").touch()
    script = """
import pathlib, sys
from wellspec._input.formats.folders.search import find_matrices
from wellspec._storage import retry
retry.PAUSES_SECONDS = [0] * 100
print(len(find_matrices(pathlib.Path(sys.argv[1])).matrices))
"""
    assert python(script, faults.folder, env=faults.environment(rate=0.3)) == "20\n"
    assert {"stat", "list"} <= {fault.operation for fault in faults.injected()}


def test_scattered_errors_do_not_add_up_over_the_files_of_a_cache(faults):
    """Each call that fails works the next time, so no step may need more than a few tries, however many files."""
    kept, older = faults.folder / "cache.zarr/plan-new", faults.folder / "cache.zarr/plan-old"
    for node in kept, older:
        for array in range(40):
            (node / f"array{array}").mkdir(parents=True)
            (node / f"array{array}/c.0").touch()
            (node / f"array{array}/c.0.f00d.partial").touch()
    elsewhere = faults.folder / "elsewhere"
    elsewhere.mkdir()
    (elsewhere / "c.0").touch()
    (older / "link").symlink_to(elsewhere)
    script = """
import pathlib, sys
from wellspec._storage import retry, store
retry.PAUSES_SECONDS = (0, 0)
cache = store.Store(pathlib.Path(sys.argv[1]))
cache.keep_only(cache.path / "plan-new")
cache.remove_partial_files()
"""
    python(script, faults.folder, env=faults.environment(rate=0.3))
    assert not older.exists()
    assert [file.name for file in kept.glob("*/*")] == ["c.0"] * 40
    assert (elsewhere / "c.0").exists()
    assert {"list", "remove"} <= {fault.operation for fault in faults.injected()}


def test_scattered_errors_do_not_add_up_over_the_pieces_of_an_input(tmp_path):
    values = np.arange(80.0).reshape(40, 2)

    class FailsAfterEachPiece:
        def sparse_pieces(self, bounds):
            yield sparse.csr_matrix(values[slice(*bounds[0])])
            raise OSError(errno.ESTALE, "Stale file handle")

    matrix = SparseMatrix(tmp_path / "matrix-1", values.shape, 0, 2, (2, 2))
    read_stage._copy_pieces(FailsAfterEachPiece(), matrix, matrix.missing())
    np.testing.assert_array_equal(matrix.dense([0, 1], (0, 40)).T, values)


def test_scattered_errors_do_not_add_up_over_the_writes_of_a_large_file(faults):
    script = """
import pathlib, sys
import numpy as np
from wellspec._storage import hdf5, retry
retry.PAUSES_SECONDS = [0] * 20
with hdf5.create_hdf5(pathlib.Path(sys.argv[1])) as file:
    for row in range(40):
        hdf5.write_rows(file, "X", row, np.full(20_000, row), (40, 20_000))
"""
    python(script, faults.folder / "large.h5", env=faults.environment(rate=0.3, operations=["write"]))
    assert len(faults.injected()) > 5
    with h5py.File(faults.folder / "large.h5") as file:
        assert (file["X"][:] == np.arange(40)[:, None]).all()
