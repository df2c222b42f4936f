"""The paper's two simulation studies, on the screen's own task graph and cache."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from wellspec._compute.graph import Runner, running
from wellspec._config.settings import Settings, validated
from wellspec._simulation.study_figure import figure
from wellspec._simulation.study_results import rate_curves, runs_table, study_table
from wellspec._stages.context import check_regressor
from wellspec._storage.nodes import Records
from wellspec._storage.store import REVISION, Store
from wellspec.errors import InputError, RunError
from wellspec_core import Array, BoostedTrees, assess, derive_seed, single_split_foci
from wellspec_core.studies import (
    ADDITIVE_TRUTH,
    LOCATION_SCALE_TRUTH,
    additive_study,
    average_misposition,
    location_scale_study,
)  # fmt: skip

_MOST_REPETITIONS = 10_000
_PAPER_SIZES = (100, 1000, 10_000, 100_000)
_OUTPUTS = ["runs.csv", "rates.csv", "table.csv", "figure.png", "figure.pdf"]


@dataclass(frozen=True)
class _Case:
    """One regression of a repetition. Those with a `gam` are the paper's second look at the well-specified sets."""

    observed: tuple[int, ...]
    truth: Array
    gam: bool = False


@dataclass(frozen=True)
class _Study:
    simulate: Callable[..., tuple[Array, ...]]
    cases: list[_Case]
    full_repetitions: int
    quick: dict[int, int]


_STUDIES = {
    "additive": _Study(
        additive_study,
        [_Case(*case) for case in ADDITIVE_TRUTH.items()]
        + [_Case(observed, truth, True) for observed, truth in ADDITIVE_TRUTH.items() if truth.all()],
        100,
        {100: 10, 1000: 10, 10_000: 3},
    ),
    "location-scale": _Study(
        location_scale_study, [_Case((0, 1), LOCATION_SCALE_TRUTH)], 200, {100: 20, 1000: 20, 10_000: 20}
    ),
}


def _run_case(name: str, n: int, settings: Settings, item: int) -> dict[str, Any]:
    study = _STUDIES[name]
    repetition, at = divmod(item, len(study.cases))
    case, seed = study.cases[at], derive_seed(settings.seed, name, n, item)
    x, y, *true_residuals = study.simulate(n, repetition, settings.seed)
    chosen = BoostedTrees(depth=2) if settings.regressor in (None, "xgboost") else settings.regressor
    options: dict[str, Any] = {"model": name, "regressor": "splines" if case.gam else chosen, "seed": seed}
    record = {
        "n": n,
        "repetition": repetition,
        "observed": "".join(str(j + 1) for j in case.observed),
        "gam": case.gam,
        "truth": case.truth.tolist(),
        "evidence": asdict(assess(x[:, case.observed], y, splits=settings.splits, **options).evidence),
    }
    if true_residuals:
        single = single_split_foci(x, y, **options)
        record["misposition"] = average_misposition(true_residuals[0][single.rows], single.residuals)
    return record


def _numbers(text: str | None, flag: str, least: int, most: int) -> list[int]:
    parts = [part.strip() for part in text.split(",")] if text else []
    if not all(part.isdecimal() and least <= int(part) <= most for part in parts):
        raise InputError(f"{flag} must be whole numbers from {least:,} to {most:,}, separated by commas.")
    return list(map(int, parts))


def _plan(study: _Study, full: bool, sizes: str | None, repetitions: str | None) -> dict[int, int]:
    """The repetitions at each sample size."""
    ns = _numbers(sizes, "--sizes", 20, 10**7) or list(_PAPER_SIZES if full else study.quick)
    if len(set(ns)) < len(ns):
        raise InputError("--sizes names a sample size more than once; give each once.")
    counts = _numbers(repetitions, "--repetitions", 1, _MOST_REPETITIONS)
    if len(counts) not in (0, 1, len(ns)):
        raise InputError(f"--repetitions needs one number, or one for each of the {len(ns)} sample sizes.")
    counts = counts * (len(ns) if len(counts) == 1 else 1)
    return dict(zip(ns, counts or [study.full_repetitions if full else study.quick.get(n, 3) for n in ns], strict=True))


def _compute(name: str, plan: dict[int, int], settings: Settings, store: Store, runner: Runner) -> list[dict[str, Any]]:
    cases = len(_STUDIES[name].cases)
    found: list[dict[str, Any]] = []
    for n, repetitions in plan.items():
        node = store.node("study", name, n, settings.regressor, settings.splits, settings.seed, REVISION)
        records, items = Records(node, cases * _MOST_REPETITIONS), list(range(cases * repetitions))
        if failures := runner.fill_records(f"n = {n}", records, partial(_run_case, name, n, settings), items):
            raise RunError(f"{len(failures)} runs failed ({next(iter(failures.values()))}); run again to retry them.")
        found += records.read(items).values()
    return found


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
    settings, plan = validated(Settings, options), _plan(_STUDIES[name], full, sizes, repetitions)
    check_regressor(settings)
    with running(out, _OUTPUTS, [f"n = {n}" for n in plan], settings, client) as (folder, runner):
        records = runner.repairing(lambda: _compute(name, plan, settings, folder.store, runner))
        runs = runs_table(records, settings.alpha, settings.alpha_tilde)
        rates = rate_curves(records, settings.alpha, settings.alpha_tilde)
        table, drawn = study_table(runs, rates), figure(records, runs, rates, settings.alpha_tilde)
        tables = {"runs.csv": runs, "rates.csv": rates, "table.csv": table}
        folder.publish({file: frame.to_csv(index=False) for file, frame in tables.items()})
        folder.publish({file: partial(drawn.savefig, dpi=150) for file in ("figure.png", "figure.pdf")})
    text = table.to_string(index=False, na_rep="", float_format="{:.3g}".format)
    return f"{text}\n\nThe tables and figure are in {out}."
