"""summary.json: its fields, and how they follow from a run."""

import platform
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any, NotRequired, TypedDict, cast

import pandas as pd

from wellspec import __version__
from wellspec._config.commit import known_commit
from wellspec._methods.base import uses_shortlist
from wellspec._results.cautions import cautions, on_target_of, track_record_cautions
from wellspec._results.combinations import CombinationSummary
from wellspec._results.evidence import EdgeGroup, Undecided, edge_groups, undecided_edges
from wellspec._results.findings import Findings
from wellspec._results.guides import Specificity
from wellspec._results.network import NetworkSummary
from wellspec._results.programs import ProgramSummary, program_summaries
from wellspec._results.scorecard import Scorecard
from wellspec._results.tables.build import STATUSES
from wellspec._results.track_record import TrackRecord, is_recommended, track_record
from wellspec._storage.revisions import REVISIONS
from wellspec_core.unstable import INCONCLUSIVE, KNOCKDOWN_LEVEL, KNOCKDOWN_VERDICTS, UP, VERDICTS

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "xgboost", "xgboost-cpu", "anndata", "zarr", "dask", "distributed")
_BEST_EDGES = 5

#: Between the paths of a screen's several files.
PATH_JOINER = "\n"


class InputSummary(TypedDict):
    fingerprint: str
    layer: str
    is_counts: bool
    depth_adjusted: bool
    path: str | None
    has_batches: bool
    adjusted_columns: list[str]  # the design's and the covariates, for a method that adjusts
    is_activation: bool
    value_scale: NotRequired[str]  # absent from older folders that have no effects


class EdgeNullSummary(TypedDict):
    edges: int
    calls: int
    expected_calls: float


class NullSummary(TypedDict):
    """The fields of `NullCheck`."""

    tests: int
    false_alarms: int
    rate: float | None
    passed: bool
    failed: int
    without_edges: EdgeNullSummary | None


class FeaturedTarget(TypedDict):
    gene: str
    blanket_agreement: float
    global_p: float | None
    verdicts: dict[str, str]


class BestEdge(TypedDict):
    predictor: str
    target: str
    effect: float


class KnockdownAgreement(TypedDict):
    forward_tested: int
    forward_effect: int
    reverse_tested: int
    reverse_effect: int
    both_tested: int
    forward_only: int


class ShamSummary(TypedDict):
    """The fields of `ShamCheck`."""

    column: str | None
    shams: int
    tests: int
    false_alarms: int
    rate: float
    level: float
    passed: bool


class PerturbationSummary(TypedDict):
    count: int
    cells: int
    direction: str  # in which they move their own genes: down or up
    on_target_tested: int
    worked: int
    move_other_genes: int


class Summary(TypedDict):
    """The content of summary.json."""

    input: InputSummary
    counts: dict[str, int]  # the fields of Counts
    dropped_cells: dict[str, int]
    cache: dict[str, str]  # the node of each stage
    null_check: NullSummary | None
    shortlist_used: bool
    targets: dict[str, int]  # by status
    skipped: dict[str, int]  # by reason
    verdicts: dict[str, int]
    inconclusive: dict[str, int]  # by reason
    featured_target: FeaturedTarget | None
    best_edges: list[BestEdge]
    knockdown_level: float
    knockdown_agreement: dict[str, KnockdownAgreement]  # by verdict
    warnings: list[str]
    settings: dict[str, Any]  # the fields of Settings
    decisions: list[dict[str, str]]  # each with the fields of Decision
    published: dict[str, int]
    versions: dict[str, str]
    files: list[str]
    seconds: dict[str, float]
    perturbations: PerturbationSummary | None
    knockdown_verdicts: dict[str, int]
    sham_check: ShamSummary | None
    scorecard: Scorecard | None
    programs: list[ProgramSummary]
    evidence: dict[str, EdgeGroup]  # by the values of EvidenceKind
    undecided: Undecided
    track_record: TrackRecord
    revisions: dict[str, int]  # of the stages, which say what was computed and how
    specificity: Specificity | None
    combinations: CombinationSummary | None
    network: NetworkSummary | None
    control_group: str  # what a perturbation was compared with: non-targeting or rest


@dataclass(frozen=True)
class RunFacts:
    """What a summary says of a run, beside its findings."""

    path: str | None
    published: dict[str, int]
    files: list[str]
    seconds: dict[str, float]


@dataclass(frozen=True)
class SummaryParts:
    """Those that come with the tables that they sum up."""

    scorecard: Scorecard | None
    specificity: Specificity | None
    combinations: CombinationSummary | None
    network: NetworkSummary | None


def _versions() -> dict[str, str]:
    """Of wellspec, Python and the libraries that touch the numbers."""
    versions = {"wellspec": __version__}
    if commit := known_commit():
        versions["commit"] = commit
    versions["python"] = platform.python_version()
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def _agreement(edges: pd.DataFrame) -> KnockdownAgreement:
    forward, reverse = edges["forward_p"], edges["reverse_p"]
    return KnockdownAgreement(
        forward_tested=int(forward.notna().sum()),
        forward_effect=int((forward <= KNOCKDOWN_LEVEL).sum()),
        reverse_tested=int(reverse.notna().sum()),
        reverse_effect=int((reverse <= KNOCKDOWN_LEVEL).sum()),
        both_tested=int((forward.notna() & reverse.notna()).sum()),
        forward_only=int(((forward <= KNOCKDOWN_LEVEL) & (reverse > KNOCKDOWN_LEVEL)).sum()),
    )


def _featured_target(targets: pd.DataFrame, edges: pd.DataFrame) -> FeaturedTarget | None:
    """The paper's pick: the highest blanket agreement."""
    assessed = targets[targets["status"] == "assessed"].dropna(subset="blanket_agreement")
    if assessed.empty:
        return None
    top = assessed.sort_values(["blanket_agreement", "n_predictors"], ascending=False, kind="stable").iloc[0]
    its_edges = edges[edges["target"] == top["gene"]]
    return FeaturedTarget(
        gene=top["gene"],
        blanket_agreement=float(top["blanket_agreement"]),
        global_p=None if pd.isna(top["global_p"]) else float(top["global_p"]),
        verdicts=dict(zip(its_edges["predictor"], its_edges["verdict"], strict=True)),
    )


def _best_edges(edges: pd.DataFrame) -> list[BestEdge]:
    """Trusted well-specified edges by rank, or by the size of their effect where there is no rank."""
    passed = edges[is_recommended(edges)].dropna(subset="effect")
    passed = passed.assign(size=passed["effect"].abs())
    best = passed.sort_values(["rank", "size"], ascending=[True, False]).head(_BEST_EDGES)
    return [BestEdge(predictor=edge.predictor, target=edge.target, effect=edge.effect) for edge in best.itertuples()]


def _inconclusive_by_topic(findings: Findings) -> dict[str, int]:
    topics: Counter[str] = Counter()
    for target in findings.assessed:
        assessment = findings.verdicts.assessments[target]
        for verdict, reason in zip(assessment.verdicts, assessment.reason_codes, strict=True):
            if verdict == INCONCLUSIVE and reason is not None:
                topics[reason.topic] += 1
    return dict(topics.most_common())


def _perturbation_summary(findings: Findings, table: pd.DataFrame) -> PerturbationSummary | None:
    if findings.effects is None or table.empty:
        return None
    return PerturbationSummary(
        count=len(table),
        cells=int(table["n_cells"].sum()),
        direction="up" if findings.effects.direction == UP else "down",
        on_target_tested=int(table["worked"].count()),
        worked=int(table["worked"].sum()),
        move_other_genes=int((table["genes_moved"] > 0).sum()),
    )


def summarise(
    findings: Findings,
    targets: pd.DataFrame,
    edges: pd.DataFrame,
    perturbations: pd.DataFrame,
    parts: SummaryParts,
    facts: RunFacts,
) -> Summary:
    """The summary of a finished run."""
    experiment, settings, method = findings.experiment, findings.settings, findings.method
    dropped_cells = findings.prepared.usable.dropped_by_reason()
    if without_controls := int((~findings.compared.is_compared).sum()):
        dropped_cells["no controls in their batch"] = without_controls
    if findings.compared.incomplete:
        dropped_cells["no depth or covariate for the effects"] = findings.compared.incomplete
    skipped = targets[targets["status"] == "skipped"]
    shams = findings.effects.sham_check if findings.effects else None
    return Summary(
        input=InputSummary(
            fingerprint=findings.raw.fingerprint,
            layer=experiment.layer,
            is_counts=experiment.is_counts,
            depth_adjusted=method.adjusts_for_depth(experiment),
            path=facts.path,
            has_batches=experiment.batch is not None,
            adjusted_columns=[*experiment.design_names, *experiment.covariates] if method.adjusts_for_design else [],
            is_activation=on_target_of(findings).is_activation,
            value_scale=experiment.value_scale.value,
        ),
        counts=asdict(findings.prepared.participants.counts),
        dropped_cells=dropped_cells,
        cache={"blankets": findings.network.node, "select": findings.verdicts.node, "validate": findings.checks.node},
        null_check=None if findings.null_check is None else cast(NullSummary, asdict(findings.null_check)),
        shortlist_used=uses_shortlist(settings, len(findings.names)),
        targets={status: int((targets["status"] == status).sum()) for status in STATUSES},
        skipped=skipped["reason"].value_counts().to_dict(),
        verdicts={verdict: int((edges["verdict"] == verdict).sum()) for verdict in VERDICTS},
        inconclusive=_inconclusive_by_topic(findings),
        featured_target=_featured_target(targets, edges),
        best_edges=_best_edges(edges),
        knockdown_level=KNOCKDOWN_LEVEL,
        knockdown_agreement={verdict: _agreement(edges[edges["verdict"] == verdict]) for verdict in VERDICTS},
        warnings=cautions(findings, track_record(edges), parts.specificity),
        settings=settings.as_json() | {"min_detection": method.least_detection(settings)},
        decisions=[asdict(decision) for decision in method.all_decisions(experiment)],
        published=facts.published,
        versions=_versions(),
        files=facts.files,
        seconds=facts.seconds,
        perturbations=_perturbation_summary(findings, perturbations),
        knockdown_verdicts={name: int((edges["knockdown_verdict"] == name).sum()) for name in KNOCKDOWN_VERDICTS},
        sham_check=None if shams is None else cast(ShamSummary, asdict(shams)),
        scorecard=parts.scorecard,
        programs=program_summaries(findings),
        evidence=edge_groups(edges),
        undecided=undecided_edges(edges, findings),
        track_record=track_record(edges),
        revisions=dict(REVISIONS),
        specificity=parts.specificity,
        combinations=parts.combinations,
        network=parts.network,
        control_group="rest" if experiment.against_rest else "non-targeting",
    )


def upgraded(stored: Any, edges: pd.DataFrame) -> Summary:
    """A stored summary, with the fields that its release did not yet write."""
    if "revisions" not in stored:
        # Two releases called themselves 0.1.0. Only the second measured the perturbations.
        is_second = "perturbations" in stored
        stored["revisions"] = {"calibrated select": 5 if is_second else 0, "effects": 2 if is_second else 0}
    if "has_batches" not in stored["input"]:
        batch = next(decision for decision in stored["decisions"] if decision["topic"] == "batch")
        stored["input"]["has_batches"] = batch["choice"] != "none"
    stored["input"].setdefault("adjusted_columns", stored["settings"]["covariates"])
    stored["input"].setdefault("is_activation", False)
    stored["settings"].setdefault("subset", [])
    for name in "perturbations", "sham_check", "scorecard", "specificity", "combinations", "network":
        stored.setdefault(name, None)
    stored.setdefault("knockdown_verdicts", dict.fromkeys(KNOCKDOWN_VERDICTS, 0))
    stored.setdefault("programs", [])
    stored.setdefault("control_group", "non-targeting")
    if stored["null_check"] is not None:
        stored["null_check"].setdefault("failed", 0)
        stored["null_check"].setdefault("without_edges", None)
    if "track_record" not in stored:
        # These follow from edges.csv, and an older folder must not recommend what its own knockdowns speak against.
        reach = stored.get("undecided", {}).get("reach")
        stored["track_record"] = track_record(edges)
        stored["warnings"] = [*track_record_cautions(stored["track_record"]), *stored["warnings"]]
        stored["best_edges"] = _best_edges(edges)
        stored["evidence"] = edge_groups(edges)
        stored["undecided"] = {**undecided_edges(edges, findings=None), "reach": reach}
    return stored
