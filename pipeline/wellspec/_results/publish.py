"""The files of a finished run."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from wellspec._config.settings import Settings
from wellspec._results.perturbations import write_effects
from wellspec._results.report import render_report
from wellspec._results.result import Result
from wellspec._results.tables.build import table_1
from wellspec._results.tables.csv_files import to_csv, write_csv
from wellspec._storage.folder import Folder
from wellspec._storage.hdf5 import write_h5ad


def output_names(settings: Settings, *, has_effects: bool, has_programs: bool, has_pairs: bool) -> list[str]:
    """The files that a run writes."""
    names = [
        "targets.csv",
        "edges.csv",
        "blankets.csv",
        "perturbations.csv",
        "guides.csv",
        "network.csv",
        "summary.json",
        "report.html",
    ]
    if has_effects:
        names.append("effects.h5ad")
    if has_pairs:
        names.append("combinations.h5ad")
    if has_programs:
        names.append("programs.h5ad")
    if settings.table1:
        names.append("table1.csv")
    return names


def publish(folder: Folder, result: Result, settings: Settings) -> None:
    """Write the result's files, the summary last."""
    files: dict[str, str | Callable[[Path], None]] = {
        "targets.csv": to_csv(result.targets),
        "edges.csv": to_csv(result.edges),
        "blankets.csv": to_csv(result.blankets),
        "perturbations.csv": to_csv(result.perturbations),
        "guides.csv": to_csv(result.guides),
        "network.csv": partial(write_csv, result.network),
    }
    if result.effects is not None:
        files["effects.h5ad"] = partial(write_effects, result.effects)
    if result.combinations is not None:
        files["combinations.h5ad"] = partial(write_h5ad, result.combinations)
    if result.programs is not None:
        files["programs.h5ad"] = partial(write_h5ad, result.programs)
    if settings.table1:
        files["table1.csv"] = to_csv(table_1(result.edges))
    files["report.html"] = render_report(result)
    files["summary.json"] = json.dumps(result.summary, indent=2) + "\n"
    # Without its summary a folder does not load, so a kill between two files cannot pass for a finished run.
    folder.withdraw("summary.json")
    folder.withdraw("table1.csv")
    folder.withdraw("effects.h5ad")
    folder.withdraw("combinations.h5ad")
    folder.withdraw("programs.h5ad")
    folder.publish(files)
