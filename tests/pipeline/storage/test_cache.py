import json
import os
import shutil
import time

import pytest
import zarr

import wellspec
from helpers import computed, tables
from wellspec._stages.regulators import NETWORK_STAGES
from wellspec._storage.folder import claim

pytestmark = pytest.mark.slow


OF_EFFECTS = "effects", "guides", "tables", "along edges", *NETWORK_STAGES


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


@pytest.mark.parametrize(
    ("options", "redone"),
    [
        ({}, set()),
        ({"alpha": 0.3, "alpha_tilde": 0.2}, set()),
        ({"splits": 3}, {"select", "validate"}),
        ({"seed": 1}, {"blankets", "select", "validate", "predict", *OF_EFFECTS}),
        (
            {"batch_key": "none"},
            {"adjust", "correlate", "programs", "blankets", "select", "validate", "predict", *OF_EFFECTS},
        ),
    ],
)
def test_only_what_a_setting_affects_is_recomputed(small_file, screen, out, tmp_path, options, redone):
    screen(small_file, out, **options)
    assert set(computed(out)) == redone
    screen(small_file, tmp_path / "fresh", **options)
    assert tables(out) == tables(tmp_path / "fresh")


def test_adding_targets_computes_only_the_new_ones(small_file, screen, finished, tmp_path):
    targets = wellspec.load(finished).edges["target"].unique()
    screen(small_file, tmp_path, targets=targets[1:])
    screen(small_file, tmp_path)
    assert computed(tmp_path) == {"select": 1, "validate": 1, "predict": 1}
    assert tables(tmp_path) == tables(finished)


def test_a_changed_input_is_never_served_an_old_result(small, screen, tmp_path):
    small.write_h5ad(path := tmp_path / "in.h5ad")
    before, status = screen(path, tmp_path / "out"), path.stat()
    small.X[:, 0] = small.X[::-1, 0]
    small.write_h5ad(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    after = screen(path, tmp_path / "out")
    assert path.stat().st_size == status.st_size
    assert not after.blankets.equals(before.blankets)
    assert after.edges.equals(screen(small).edges)


@pytest.mark.parametrize("damage", ["cut", "flip", "remove", "metadata", "four zeros"])
def test_damage_anywhere_is_mended(small_file, screen, finished, out, damage):
    sound_records = {}
    for node in (out / "cache.zarr").glob("*-*/"):
        for file in [node / "zarr.json"] if damage == "metadata" else sorted(node.glob("c.*"))[:1]:
            content = file.read_bytes()
            if node.name.startswith(("blankets-", "select-", "validate-")):
                sound_records[file] = content
            flipped = content[:20] + bytes([content[20] ^ 1]) + content[21:]
            damaged = {"flip": flipped, "four zeros": bytes(4)}.get(damage, content[:-9])
            file.unlink() if damage == "remove" else file.write_bytes(damaged)
    screen(small_file, out, null_check=True)
    assert tables(out) == tables(finished)
    assert len(sound_records) >= 3
    assert {file: file.read_bytes() for file in sound_records} == sound_records
    if damage == "metadata":
        assert computed(out) == {}


def test_the_cache_is_zarr_and_a_newer_format_is_refused(small_file, out, refusal):
    group = zarr.open_group(out / "cache.zarr")
    assert group.attrs["wellspec"]["format_version"] == 1
    group.attrs["wellspec"] = {"format_version": 2}
    for command in ["run", small_file, "--out", out], ["status", out], ["report", out]:
        assert "format version 2" in refusal(*command)


def test_a_second_run_in_the_same_folder_is_refused(small_file, out, refusal):
    with claim(out, []):
        assert "Another wellspec run" in refusal("run", small_file, "--out", out)
    elsewhere = {"state": "running", "host": "another-node", "updated": time.time()}
    (out / "cache.zarr/progress.json").write_text(json.dumps(elsewhere))
    assert "Another wellspec run" in refusal("run", small_file, "--out", out)


def test_the_users_files_are_never_touched(small_file, screen, finished, out, tmp_path, refusal):
    for name in "edges.csv", "cache.zarr/zarr.json":
        (mine := tmp_path / name.partition(".")[0] / name).parent.mkdir(parents=True)
        mine.write_text("mine")
        assert "did not write" in refusal("run", small_file, "--out", tmp_path / name.partition(".")[0])
        assert mine.read_text() == "mine"
    (out / "table1.csv").write_text("mine")
    shutil.rmtree(out / "cache.zarr")
    assert wellspec.load(out) == wellspec.load(finished)
    screen(small_file, out)
    assert (out / "table1.csv").read_text() == "mine"
