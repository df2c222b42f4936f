"""The paper's two simulation studies, on the screen's own task graph and cache."""

from functools import partial
from pathlib import Path
from typing import Any

from wellspec._compute.graph import Runner, running
from wellspec._config.settings import Settings, validated
from wellspec._simulation.study_cases import STUDIES, Study, StudyRun, run_case
from wellspec._simulation.study_figure import figure
from wellspec._simulation.study_results import rate_curves, runs_table, study_table
from wellspec._stages.context import check_regressor
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import Store
from wellspec.errors import InputError, RunError

_MOST_REPETITIONS = 10_000  # the cache has room for this many from the start, so that a study can be extended
_PAPER_SIZES = (100, 1000, 10_000, 100_000)
_LEAST_SIZE = 20  # each half of a split must still be fitted and tested
_GREATEST_SIZE = 10**7  # a hundred times the paper's greatest
_QUICK_REPETITIONS = 3  # at a size for which the study names no number
_WORKER_BYTES = 0.5e9  # Python and the libraries
_BYTES_PER_ROW = 1000  # on the low side, since a study is refused by it
_FIGURE_DPI = 150
_FIGURES = ["figure.png", "figure.pdf"]
_OUTPUTS = ["runs.csv", "rates.csv", "table.csv", *_FIGURES]


def _numbers(text: str | None, flag: str, least: int, most: int) -> list[int]:
    if not text:
        return []
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and least <= int(part) <= most for part in parts):
        # The limits have no commas, which would part them into several numbers when they are typed.
        raise InputError(f"{flag} must be whole numbers from {least} to {most}, separated by commas.")
    return [int(part) for part in parts]


def _plan(study: Study, full: bool, sizes: str | None, repetitions: str | None) -> dict[int, int]:
    """The repetitions at each sample size."""
    sample_sizes = _numbers(sizes, "--sizes", _LEAST_SIZE, _GREATEST_SIZE)
    if not sample_sizes:
        sample_sizes = list(_PAPER_SIZES if full else study.quick_repetitions)
    if len(set(sample_sizes)) < len(sample_sizes):
        raise InputError("--sizes names a sample size more than once; give each once.")

    counts = _numbers(repetitions, "--repetitions", 1, _MOST_REPETITIONS)
    if not counts and full:
        return dict.fromkeys(sample_sizes, study.full_repetitions)
    if not counts:
        return {n: study.quick_repetitions.get(n, _QUICK_REPETITIONS) for n in sample_sizes}
    if len(counts) == 1:
        return dict.fromkeys(sample_sizes, counts[0])
    if len(counts) != len(sample_sizes):
        raise InputError(f"--repetitions needs one number, or one for each of the {len(sample_sizes)} sample sizes.")
    return dict(zip(sample_sizes, counts, strict=True))


def _worker_memory(n: int) -> float:
    return _WORKER_BYTES + n * _BYTES_PER_ROW


def _stage_name(n: int) -> str:
    return f"n = {n}"


def _compute(study: Study, plan: dict[int, int], settings: Settings, store: Store, runner: Runner) -> list[StudyRun]:
    """Every planned regression's record, computing those that the cache lacks."""
    n_cases = len(study.cases)
    study_runs: list[StudyRun] = []
    for n, repetitions in plan.items():
        choices = study.name, n, settings.regressor, settings.splits, settings.seed
        node = store.node("study", *choices, *revision_of("study"))
        records: Records[StudyRun] = Records(node, n_cases * _MOST_REPETITIONS, StudyRun)
        items = list(range(n_cases * repetitions))
        failures = runner.fill_records(_stage_name(n), records, partial(run_case, study.name, n, settings), items)
        if failures:
            first_cause = next(iter(failures.values()))
            raise RunError(f"{len(failures)} runs failed ({first_cause}); run again to retry them.")
        study_runs += records.read(items).values()
    return study_runs


def reproduce(
    name: str,
    out: Path,
    *,
    full: bool = False,
    sizes: str | None = None,
    repetitions: str | None = None,
    client: Any = None,
    **options: Any,
) -> str:
    """Run a study into `out`, resuming whatever it holds, and return its table as text."""
    settings = validated(Settings, options)
    study = STUDIES[name]
    plan = _plan(study, full, sizes, repetitions)
    check_regressor(settings)
    stages = [_stage_name(n) for n in plan]
    with running(out, _OUTPUTS, stages, settings, client, partial(_worker_memory, max(plan))) as (folder, runner):
        records = runner.repairing(lambda: _compute(study, plan, settings, folder.store, runner))
        runs = runs_table(records, settings.alpha, settings.alpha_tilde)
        rates = rate_curves(records, settings.alpha, settings.alpha_tilde)
        table = study_table(runs, rates)
        drawn = figure(records, runs, rates, settings.alpha_tilde)
        tables = {"runs.csv": runs, "rates.csv": rates, "table.csv": table}
        folder.publish({file: frame.to_csv(index=False) for file, frame in tables.items()})
        folder.publish({file: partial(drawn.savefig, dpi=_FIGURE_DPI) for file in _FIGURES})
    text = table.to_string(index=False, na_rep="", float_format="{:.3g}".format)
    return f"{text}\n\nThe tables and figure are in {out}."
