"""The screen: the stages in order, each keyed by what it depends on."""

import inspect
import json
import tempfile
import time
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from wellspec import _preprocess, _tables
from wellspec._compute.graph import Runner, running
from wellspec._config.settings import Settings
from wellspec._config.workflows import Request, resolve
from wellspec._input.interpret import Experiment, interpret
from wellspec._input.nuisances import nuisance_arrays, size_factors_by_depth
from wellspec._input.source import InMemory
from wellspec._methods.presets import PRESETS, check_regressor, least_detection
from wellspec._results.cautions import run_warnings
from wellspec._results.report import render_report
from wellspec._results.result import Result, collect_sketches
from wellspec._results.summary import summarise_tables, versions
from wellspec._stages.blankets import Network, estimate_blanket
from wellspec._stages.cost import check_disk
from wellspec._stages.null_check import LEAST_TESTS, MOST_TESTS, null_test, summarise_null
from wellspec._stages.read import copy_pieces, file_states, fingerprint, raw_matrix, tile_width
from wellspec._stages.select import assess_target
from wellspec._stages.validate import validate_target
from wellspec._storage.cells import StoredCells
from wellspec._storage.store import REVISION, Arrays, Matrix, Records, Store, content_key
from wellspec.errors import InputError

_STAGES = ["read", "scan cells", "scan genes", "preprocess", "blankets", "select", "validate", "null check"]
_OUTPUTS = ["targets.csv", "edges.csv", "blankets.csv", "summary.json", "report.html"]


def _regressor_key(regressor: Any) -> str | None:
    if regressor is None or isinstance(regressor, str):
        return regressor
    import cloudpickle

    source = ""  # An importable class is pickled by name alone, which would hide an edit to it.
    with suppress(OSError, TypeError):
        source = inspect.getsource(type(regressor))
    return content_key(np.frombuffer(cloudpickle.dumps(regressor), np.uint8), source)


class _Screen:
    """One pass through the stages. Each method leaves behind the key that the next one builds on."""

    def __init__(
        self, found: Experiment, settings: Settings, strong: set[str] | None, store: Store, runner: Runner
    ) -> None:
        self._found, self._settings, self._strong, self._store, self._runner = found, settings, strong, store, runner
        self._preset = PRESETS[settings.method]
        self.summary: dict[str, Any] = {}

    def read(self) -> Matrix:
        found = self._found
        before = file_states(found.source)
        content = fingerprint(found.source, found.values, self._store, self._runner)
        raw = raw_matrix(self._store, found.values, content_key(content, found.values.identity(), REVISION))
        check_disk(found, raw)
        copy = partial(copy_pieces, found.values, raw)
        if isinstance(found.values, InMemory):
            copy(raw.missing())
        self._runner.fill_matrix("read", raw, copy, in_one_task=not found.values.seekable)
        if file_states(found.source) != before:
            self._store.discard(raw.path)
            raise InputError("The input changed while it was being read; run again once it is complete.")
        self.summary["input"] = {"fingerprint": content, "layer": found.layer, "is_counts": found.is_counts}
        self.summary["input"]["depth_adjusted"] = self._preset.adjusts and (
            found.depth is not None or found.depth_from_totals
        )
        return raw

    def preprocess(self, raw: Matrix) -> StoredCells:
        found, settings, store = self._found, self._settings, self._store
        blocks, tiles = (-(-size // chunk) for size, chunk in zip(raw.shape, raw.chunks, strict=True))
        scans = Records(store.node("cellscan", raw.path.name), blocks)
        cell_scans = self._runner.all_records("scan cells", scans, partial(_preprocess.scan_cells, raw))
        values_key = content_key([scan["hash"] for scan in cell_scans], REVISION)
        roles, totals, dropped = _preprocess.usable_roles(found, settings, self._strong, cell_scans)

        stored_roles = Arrays(store.node("roles", roles))
        stored_roles.write({"roles": roles}, {})
        scans = Records(store.node("genescan", values_key, roles, settings.knockdown_quantile), tiles)
        scan = partial(_preprocess.scan_genes, raw, stored_roles, settings.knockdown_quantile)
        gene_scans = self._runner.all_records("scan genes", scans, scan)
        self.chosen = chosen = _preprocess.choose(found, settings, least_detection(settings), roles, totals, gene_scans)

        self.names = [found.genes.names[gene] for gene in chosen.genes]
        controls, facts = chosen.counts["controls"], {"names": self.names, "is_counts": found.is_counts}
        arrays = {
            "genes": chosen.genes,
            "rows": chosen.rows,
            "stops": chosen.stops,
            "size_factors": chosen.size_factors,
        }
        arrays |= nuisance_arrays(found, chosen.rows, controls, totals, self._preset.adjusts)
        if self._preset.adjusts and found.is_counts and found.depth is not None:
            arrays["size_factors"] = size_factors_by_depth(arrays["log_depth"], chosen.size_factors, controls)
        # The measured genes' share of the depth. Above 1, the depth is in other units and is no sum that holds them.
        shares = (totals[chosen.rows] / np.exp(arrays["log_depth"]))[:controls]
        facts["panel_share"] = self._panel_share = round(float(np.quantile(shares, 0.95)), 3) if found.is_counts else 0
        plan = Arrays(store.node("plan", values_key, facts, *arrays.values()))
        plan.write(arrays, facts)
        shape = len(chosen.genes), len(chosen.rows)
        arranged = Matrix(
            store.node("cells", values_key, chosen.genes, chosen.rows, controls), shape, 0,
            min(tile_width(raw.shape[0]), shape[0]), (1, max(controls, shape[1] // 16)),
        )  # fmt: skip
        self._runner.fill_matrix("preprocess", arranged, partial(_preprocess.arrange, raw, plan, arranged))
        store.keep_only(raw.path, stored_roles.path, plan.path, arranged.path)

        used = ["rows", *(["continuous", "categorical"] if self._preset.adjusts else ["size_factors"])]
        self._controls_key = content_key(values_key, facts, chosen.genes, *(arrays[name][:controls] for name in used))
        self.summary["counts"] = {"input_cells": raw.shape[0], "input_genes": raw.shape[1]} | chosen.counts
        self.summary["dropped_cells"] = {reason: count for reason, count in dropped.items() if count}
        return StoredCells(arranged, plan)

    def _per_gene(
        self, stage: str, key: str, compute: Any, genes: list[int], batch: int = 1
    ) -> tuple[Any, dict[int, str]]:
        records = Records(self._store.node(stage, key), len(self.names))
        self.summary.setdefault("cache", {})[stage] = records.path.name
        failures = self._runner.fill_records(stage, records, compute, genes, batch=batch, name=self.names.__getitem__)
        return records.read([gene for gene in genes if gene not in failures]), failures

    def estimate(self, cells: StoredCells) -> _tables.Findings:
        """Blankets, selection and validation."""
        found, settings, names = self._found, self._settings, self.names
        everyone = list(range(len(names)))
        key = content_key(self._controls_key, settings.method, settings.seed, settings.max_candidates)
        network = Network(
            *self._per_gene("blankets", key, partial(estimate_blanket, cells, settings), everyone, 4), names
        )

        asked = found.indices_of(settings.targets, "--targets") if settings.targets else self.chosen.genes
        targets = set(np.flatnonzero(np.isin(self.chosen.genes, asked)).tolist())
        predictors = [network.predictors(gene) for gene in everyone]
        stored_network = Arrays(self._store.node("network", predictors))
        stored_network.write({}, {"predictors": predictors})
        key = content_key(key, settings.model, settings.splits, _regressor_key(settings.regressor))
        assess = partial(assess_target, cells, stored_network, settings)
        selections, unselected = self._per_gene(
            "select", key, assess, [gene for gene in sorted(targets) if predictors[gene]], 2
        )
        evidence = {gene: self._preset.core.evidence_type(**record["evidence"]) for gene, record in selections.items()}

        models = {
            str(gene): [[p, [predictors[gene][j] for j in own.model_of(at)]] for at, p in enumerate(predictors[gene])]
            for gene, own in evidence.items()
        }
        stored_models = Arrays(self._store.node("models", models))
        stored_models.write({}, models)
        validate = partial(validate_target, cells, stored_models, settings)
        checks, unchecked = self._per_gene(
            "validate", content_key(key, cells.plan.path.name), validate, list(evidence), 8
        )
        self._store.keep_only(stored_network.path, stored_models.path)

        failures = network.failures | {gene: f"select: {reason}" for gene, reason in unselected.items()}
        return _tables.Findings(
            all_names=list(found.genes.names),
            skipped={found.genes.names[gene]: reason for gene, reason in self.chosen.skipped.items()},
            names=names,
            controls=self.chosen.counts["controls"],
            targets=targets,
            network=network,
            selections=selections,
            assessments={gene: own.decide(settings.alpha, settings.alpha_tilde) for gene, own in evidence.items()},
            checks=checks,
            failures=failures | {gene: f"validate: {reason}" for gene, reason in unchecked.items()},
        )

    def null_check(self, cells: StoredCells, assessed: int) -> None:
        settings, self.summary["null_check"] = self._settings, None
        if settings.null_check:
            depends_on = settings.method, settings.model, settings.seed, _regressor_key(settings.regressor)
            records = Records(self._store.node("null", cells.plan.path.name, depends_on), MOST_TESTS)
            tests = list(range(np.clip(assessed, LEAST_TESTS, MOST_TESTS)))
            failures = self._runner.fill_records(
                "null check", records, partial(null_test, cells, settings), tests, batch=10
            )
            if p_values := list(records.read([test for test in tests if test not in failures]).values()):
                self.summary["null_check"] = summarise_null(p_values, settings.alpha)

    def run(self) -> Result:
        """Compute what the store lacks, and assemble the result."""
        cells = self.preprocess(self.read())
        findings = self.estimate(cells)
        self.null_check(cells, len(findings.assessments))
        targets, edges = _tables.targets_table(findings), _tables.edges_table(findings)
        self.summary["shortlist_used"] = bool((self._settings.max_candidates or np.inf) < len(self.names) - 1)
        self.summary |= summarise_tables(targets, edges) | {
            "warnings": run_warnings(self._found, self._settings, self.summary, targets, self._panel_share),
            "settings": self._settings.as_json() | {"min_detection": least_detection(self._settings)},
            "decisions": [asdict(decision) for decision in self._found.decisions],
        }
        sketches = collect_sketches(edges, findings.selections, findings.checks)
        return Result(edges, targets, _tables.blankets_table(findings), self.summary, sketches)


def run_request(request: Request, out: Path, client: Any = None) -> Result:
    """Screen into `out`, resuming whatever it holds."""
    began, settings = time.monotonic(), request.settings
    check_regressor(settings)
    found, strong = interpret(request.data, settings), _preprocess.strong_perturbations(settings)
    outputs = _OUTPUTS + ["table1.csv"] * settings.table1
    with running(out, outputs, _STAGES[: None if settings.null_check else -1], settings, client) as (folder, runner):
        for decision in found.decisions:
            runner.progress.say(str(decision))
        result = runner.repairing(lambda: _Screen(found, settings, strong, folder.store, runner).run())
        seconds = {name: round(stage["seconds"], 2) for name, stage in runner.progress.stages.items()}
        summary = result.summary
        summary["input"]["path"] = str(request.data) if found.source.files else None
        summary |= {"published": request.published, "versions": versions(), "files": outputs}
        summary["seconds"] = seconds | {"total": round(time.monotonic() - began, 2)}
        tables = {"targets": result.targets, "edges": result.edges, "blankets": result.blankets}
        if settings.table1:
            tables["table1"] = _tables.table_1(result.edges)
        files = {f"{name}.csv": _tables.to_csv(table) for name, table in tables.items()}
        # Without its summary a folder does not load, so a kill between two files cannot pass for a finished run.
        folder.withdraw("summary.json")
        folder.withdraw("table1.csv")
        folder.publish(
            files | {"report.html": render_report(result), "summary.json": json.dumps(summary, indent=2) + "\n"}
        )
    return result


def screen(adata_or_path: Any, *, out: str | PathLike[str] | None = None, client: Any = None, **options: Any) -> Result:
    """Screen a Perturb-seq experiment for regressions that can be read causally.

    Parameters
    ----------
    adata_or_path
        An AnnData object, which is left unchanged; or a data file, a workflow file or a workflow's name.
    out
        The run's folder. Calling again with the same one resumes. Without it nothing is kept on disk.
    client
        Your own Dask client, whose workers must reach `out`. By default a local cluster is started and stopped.
    **options
        The options of `wellspec run`, with underscores, as listed in docs/reference.md.

    Returns
    -------
    edges, targets, blankets
        The three tables.
    summary
        The content of summary.json.

    Raises
    ------
    InputError
        If the input or an option cannot be used.
    RunError
        If the cluster or the disk fails. Targets that fail raise nothing: their status is "failed".
    """
    request = resolve(Path(adata_or_path) if isinstance(adata_or_path, PathLike) else adata_or_path, options)
    if out is not None:
        return run_request(request, Path(out), client)
    with tempfile.TemporaryDirectory(prefix="wellspec-") as folder:
        return run_request(request, Path(folder), client)
