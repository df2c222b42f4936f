"""What every stage stores for one small screen, kept in tests/stored/stage-results.json.

`make stage-results` runs this file. It records the results anew, unless the cache would have served the older ones.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import zarr
from distributed import Client

import wellspec
from helpers import ROOT
from wellspec._simulation.reproduce import reproduce
from wellspec._storage.array_records import decoded
from wellspec._storage.revisions import REVISIONS

FILE = ROOT / "tests/stored/stage-results.json"
NUMBERS_KEPT = 150
SPARSE = "input-", "cells-", "responses-"
#: The count likelihood stops at another step on another processor, which moved 2 of select's numbers, one by 0.3.
ITERATIVE = "calibrated select", "calibrated null"
MOST_STRAY_SHARE = 0.05


def run_stages(folder, client):
    """Under both methods, at counts that use both of the calibrated method's tests."""
    sizes = {"genes": 8, "controls": 1200, "cells_per_knockdown": 40, "true_edges": 5, "batches": 2}
    cells = wellspec.simulate(realistic=True, count_range=(10, 300), seed=1, **sizes)
    options = {"client": client, "splits": 1, "min_detection": 0}
    wellspec.screen(cells, out=folder / "calibrated", programs=1, **options)
    wellspec.screen(cells, out=folder / "paper", method="paper", genes=cells.var_names[:5], **options)
    reproduce("location-scale", folder / "study", sizes="100", repetitions="1", splits=1, client=client)


def nodes_in(folder):
    """By run and kind, as in "paper select". What the driver writes afresh in each run is left out."""
    files = sorted(folder.glob("*/cache.zarr/*-*/zarr.json"))
    arrays = [file.parent for file in files if not json.loads(file.read_text())["attributes"].get("scratch")]
    return [(f"{node.parents[1].name} {node.name.rpartition('-')[0]}", node) for node in arrays]


def numbers_in(record):
    if isinstance(record, np.ndarray):
        return record.ravel().tolist()
    if isinstance(record, dict):
        record = list(record.values())
    if isinstance(record, list):
        return [number for part in record for number in numbers_in(part)]
    return [record] if isinstance(record, int | float) else []


def digest(node):
    """How many numbers the node holds, their mean size, and an even sample of them."""
    values = zarr.open_array(node, mode="r")[:]
    if node.name.startswith(SPARSE):
        values = np.concatenate([np.frombuffer(chunk, np.uint16) for chunk in values.ravel()])
    elif values.dtype == object:
        values = numbers_in([decoded(np.frombuffer(b"".join(parts), np.uint32), Any) for parts in values])
    elif values.dtype != np.float32:
        records = dict(entry for batch in values if batch for entry in json.loads(batch))
        values = numbers_in([records[item] for item in sorted(records)])
    numbers = np.arcsinh(np.nan_to_num(np.ravel(values).astype(float), nan=-1e6, posinf=1e6, neginf=-1e6))
    sample = numbers[np.linspace(0, len(numbers) - 1, min(len(numbers), NUMBERS_KEPT)).astype(int)]
    return [len(numbers), *np.round([np.abs(numbers).sum() / max(len(numbers), 1), *sample], 4).tolist()]


def digests(folder):
    return {name: digest(node) for name, node in nodes_in(folder)}


def differs(name, before, after):
    """By more than another processor would make it."""
    if before[0] != after[0]:
        return True
    is_apart = ~np.isclose(before, after, rtol=2e-3, atol=2e-3)
    return is_apart.mean() > (MOST_STRAY_SHARE if name.startswith(ITERATIVE) else 0)


def changed(before, after):
    return [name for name in sorted(before.keys() & after.keys()) if differs(name, before[name], after[name])]


def node_names(folder):
    return {name: node.name for name, node in nodes_in(folder)}


def record(scratch, client):
    recorded = json.loads(FILE.read_text()) if FILE.exists() else {"revisions": {}, "results": {}}
    run_stages(scratch / "now", client)
    with patch.dict(REVISIONS, recorded["revisions"]):
        run_stages(scratch / "before", client)

    results = digests(scratch / "now")
    names, earlier_names = node_names(scratch / "now"), node_names(scratch / "before")
    stale = [name for name in changed(recorded["results"], results) if names[name] == earlier_names[name]]
    if stale:
        sys.exit(f"The results of {stale} changed and their keys did not; raise them in _storage/revisions.py.")
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(values)}" for name, values in results.items())
    FILE.write_text(f'{{"revisions": {json.dumps(REVISIONS)},\n"results": {{\n{lines}\n}}}}\n')


if __name__ == "__main__":
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as scratch, Client(threads_per_worker=1, **loopback) as client:
        record(Path(scratch), client)
