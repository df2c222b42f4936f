import itertools
import json
import shutil

import numpy as np
import pytest

import stage_results
from wellspec._storage.revisions import REVISIONS
from wellspec._storage.store import content_key


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stages")
    stage_results.run_stages(folder, client)
    return folder


@pytest.mark.slow
def test_no_stage_stores_other_results_under_the_same_revision(runs):
    recorded, results = json.loads(stage_results.FILE.read_text()), stage_results.digests(runs)
    advice = "raise the stage in _storage/revisions.py, and run `make stage-results`"
    assert stage_results.changed(recorded["results"], results) == [], advice
    assert (recorded["revisions"], set(recorded["results"])) == (REVISIONS, set(results)), "run `make stage-results`"


@pytest.mark.slow
def test_a_new_revision_renames_its_stages_node_and_no_other(runs, client, tmp_path, monkeypatch):
    folder = shutil.copytree(runs, tmp_path / "runs")
    before = stage_results.nodes_in(folder)
    for stage in "effects", "score cells", "paper null check", "study":
        monkeypatch.setitem(REVISIONS, stage, REVISIONS[stage] + 1)
    stage_results.run_stages(folder, client)
    renamed = {name for name, _ in set(stage_results.nodes_in(folder)) - set(before)}
    before_effects = "input", "scancells", "genescan", "cells", "profiles", "products", "programs", "blankets"
    beside_effects = "select", "validate", "predict", "responses", "null", "nulledges"
    kept = {name for name, _ in before if name.split()[1] in before_effects + beside_effects} - {"paper null"}
    assert renamed == {name for name, _ in before} - kept


def test_different_parts_never_share_a_key():
    parts = [1, 11, 111, -1, 0, 1.5, 1.51, 5, None, True, "", "1", "a", "aa", [1], [1, 1], np.arange(2), np.arange(3)]
    sequences = [each for length in (1, 2, 3) for each in itertools.product(parts, repeat=length)]
    assert len({content_key(*sequence) for sequence in sequences}) == len(sequences)


def test_a_seed_and_a_shortlist_do_not_run_together(small_file, screen, tmp_path):
    screen(small_file, tmp_path, seed=1, max_candidates=11, targets="G1")
    second = screen(small_file, tmp_path, seed=11, max_candidates=1, targets="G1")
    assert second.blankets["rank"].max() == 1
