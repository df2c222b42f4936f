"""The order of the stages."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from wellspec._compute.cluster import check_computing
from wellspec._compute.graph import running
from wellspec._config.workflows import Request
from wellspec._input.interpret import Experiment, interpret
from wellspec._input.on_target import sampled_on_target
from wellspec._input.source import Decision
from wellspec._methods import SCREEN_METHODS
from wellspec._methods.base import Controls
from wellspec._results.cautions import comparison_cautions, input_cautions, omission_cautions
from wellspec._results.findings import Findings
from wellspec._results.forecast import forecast, worker_memory
from wellspec._results.publish import output_names, publish
from wellspec._results.result import Result, assemble
from wellspec._results.stored_anndata import opened
from wellspec._results.summary import PATH_JOINER, RunFacts
from wellspec._stages.activities import ACTIVITY_STAGES, score_cells
from wellspec._stages.blankets import find_blankets
from wellspec._stages.cell_scan import scan_sampled_cells
from wellspec._stages.compared import compared_cells
from wellspec._stages.context import Context, check_regressor
from wellspec._stages.correlations import correlate
from wellspec._stages.effects import EFFECT_STAGES, measure_effects
from wellspec._stages.gene_scan import is_fully_sampled, scan_sampled_genes
from wellspec._stages.null_check import check_null
from wellspec._stages.participants import choose_participants, strong_perturbations, usable_cells
from wellspec._stages.predict import predict
from wellspec._stages.preprocess import make_plan, preprocess
from wellspec._stages.programs import find_programs
from wellspec._stages.read import read
from wellspec._stages.regulators import NETWORK_STAGES, find_network
from wellspec._stages.select import select
from wellspec._stages.validate import validate

#: The steps that `wellspec status` lists.
_STEPS = [
    "read",
    "scan cells",
    "scan genes",
    "preprocess",
    "adjust",
    "correlate",
    "programs",
    "blankets",
    "select",
    "validate",
    *EFFECT_STAGES,
    *NETWORK_STAGES,
    "predict",
    *ACTIVITY_STAGES,
]


def run_stages(context: Context, experiment: Experiment, strong: set[str] | None) -> Findings:
    """Each stage computes only what the store lacks."""
    raw = read(context, experiment)
    prepared = preprocess(context, experiment, raw, strong)
    correlations = correlate(context, raw, prepared)
    programs = find_programs(context, raw, prepared, correlations)
    controls = Controls(prepared.stored, correlations.profiles, correlations.products, programs.shared)
    network = find_blankets(context, prepared, controls, has_controls=experiment.has_controls)
    verdicts = select(context, experiment, prepared, controls, network)
    checks = validate(context, prepared, controls, network, verdicts)
    compared = compared_cells(experiment, prepared.participants.roles, prepared.cell_scan.totals)
    effects = measure_effects(context, experiment, raw, prepared, compared, correlations, network)
    knockdown_network = find_network(context, effects)
    predictions = predict(context, prepared, network, verdicts, effects)
    activities = score_cells(context, raw, prepared, compared, correlations, programs)
    null_check = check_null(context, controls, verdicts)
    _, reliabilities = correlations.profiles.spreads_and_reliabilities()
    return Findings(
        experiment,
        context.settings,
        raw,
        prepared,
        programs,
        network,
        verdicts,
        checks,
        effects,
        predictions,
        activities,
        null_check,
        reliabilities,
        compared,
        knockdown_network,
    )


def run_request(request: Request, out: Path, client: Any = None) -> Result:
    """Screen into `out`, resuming whatever it holds."""
    began = time.monotonic()
    settings = request.settings
    check_regressor(settings)
    experiment = interpret(request.data, settings)
    strong = strong_perturbations(settings)
    outputs = output_names(
        settings, has_effects=not settings.observational, has_programs=True, has_pairs=not settings.observational
    )
    steps = [*_STEPS, "null check", "null edges"] if settings.null_check else _STEPS
    memory = partial(worker_memory, experiment, settings)
    with running(out, outputs, steps, settings, client, memory) as (folder, runner):
        context = Context(settings, folder.store, runner)
        for decision in context.method.all_decisions(experiment):
            runner.progress.say(str(decision))

        def screen_and_publish() -> Result:
            findings = run_stages(context, experiment, strong)
            seconds = runner.progress.seconds_by_stage() | {"total": round(time.monotonic() - began, 2)}
            paths = request.data if isinstance(request.data, list) else [request.data]
            path = PATH_JOINER.join(map(str, paths)) if experiment.source.files else None
            outputs = output_names(
                settings,
                has_effects=bool(findings.compared.perturbations.names),
                has_programs=findings.activities is not None,
                has_pairs=bool(findings.compared.pairs.names),
            )
            result = assemble(findings, RunFacts(path, request.published, outputs, seconds))
            publish(folder, result, settings)
            return result

        result = runner.repairing(screen_and_publish)
        if result.effects is not None:
            result.effects = opened(folder.path / "effects.h5ad")
    return result


@dataclass(frozen=True)
class Inspection:
    """What `wellspec inspect` prints."""

    decisions: list[Decision]
    warnings: list[str]


def _coverage(experiment: Experiment) -> Decision:
    if is_fully_sampled(experiment):
        return Decision("checked", "every value")
    cells, genes = experiment.sample.values.shape
    return Decision("checked", f"a sample of {cells:,} cells by {genes:,} genes", "a run checks every value")


def inspect_request(request: Request) -> Inspection:
    """Take a run's own steps, as far as the first fit, on a sample of the values. It refuses what they refuse."""
    settings = request.settings
    method = SCREEN_METHODS[settings.method]
    check_regressor(settings)
    experiment = interpret(request.data, settings)
    strong = strong_perturbations(settings)
    check_computing(settings, client=None)

    cell_scan = scan_sampled_cells(experiment)
    usable = usable_cells(experiment, settings, strong, cell_scan)
    gene_scan = scan_sampled_genes(experiment, settings, usable.roles)
    least_detection = method.least_detection(settings)
    participants = choose_participants(experiment, settings, least_detection, usable.roles, cell_scan.totals, gene_scan)
    plan = make_plan(method, experiment, participants, cell_scan.totals)

    decisions = [*method.all_decisions(experiment), _coverage(experiment), *forecast(experiment, settings)]
    warnings = input_cautions(experiment, settings, plan, gene_scan, sampled_on_target(experiment))
    warnings += comparison_cautions(compared_cells(experiment, participants.roles, cell_scan.totals))
    return Inspection(decisions, warnings + omission_cautions(settings, usable, participants.counts))
