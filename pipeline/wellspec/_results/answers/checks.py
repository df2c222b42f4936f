"""The run's checks: each in a few words for the first answer, and in full for further down the report."""

from dataclasses import dataclass

from wellspec._results.guides import Specificity
from wellspec._results.summary import Summary
from wellspec._results.wording import counted, sham_kind
from wellspec_core.unstable import WELL_SPECIFIED


@dataclass(frozen=True)
class Check:
    """`passed` is None if it has no outcome. With no `brief`, the first answer leaves it out."""

    name: str
    brief: str
    in_full: str
    passed: bool | None = None


def _outcome(has_passed: bool | None) -> str:
    return "passed" if has_passed else "FAILED"


def _guides(checks: Specificity) -> Check:
    if not checks["with_guides"]:
        return Check("Guides", "not compared", "They were not compared, since no column names them; see --guide-key.")
    weak, discordant, alone = checks["weak_guides"], len(checks["discordant_guides"]), checks["one_guide"]
    if alone == checks["with_guides"]:
        in_full = "Each target has only one guide, so a guide's side effects cannot be told from its gene's effects."
        return Check("Guides", "not compared, as each target has only one", in_full)
    brief = f"{weak:,} weak, {discordant:,} discordant"
    in_full = (
        f"Each was compared with the other guides of its target. {counted(weak, 'guide')} gave little of the "
        f"others' response (weak), and {discordant:,} had effects that the others lack (discordant). "
        "guides.csv has every guide."
    )
    if alone:
        brief += f"; {counted(alone, 'target')} with only one"
        in_full += f" {counted(alone, 'target')} with only one guide could not be checked."
    return Check("Guides", brief, in_full)


def _neighbours(checks: Specificity) -> Check:
    purpose = "A guide can also silence a gene that lies beside its target."
    if not checks["with_position"]:
        return Check("Neighbours", "", f"{purpose} That was not checked; give the genes' places with --gene-positions.")
    effects = counted(checks["nearby_effects"], "effect")
    brief = f"{effects} on genes beside the target" if checks["nearby_effects"] else ""
    return Check("Neighbours", brief, f"{purpose} {effects} may be of that kind; see nearby in effects.h5ad.")


def _of_specificity(checks: Specificity) -> list[Check]:
    found = [_guides(checks), _neighbours(checks)]
    if checks["many_escape"]:
        in_full = (
            f"In {counted(checks['many_escape'], 'perturbation')}, over a third of the cells carry the guide and do "
            "not respond. That dilutes the fold changes."
        )
        found.append(Check("Escaping cells", "", in_full))
    if checks["sample_column"] is not None:
        found.append(Check("Samples", "", f"The tests allow for variation by {checks['sample_column']!r}."))
    return found


def _sham_check(summary: Summary) -> list[Check]:
    shams = summary["sham_check"]
    if shams is None:
        return []
    outcome, rate, level = _outcome(shams["passed"]), f"{shams['rate']:.1%}", f"{shams['level']:.0%}"
    in_full = (
        f"{shams['shams']:,} {sham_kind(summary)} were tested as if they were perturbations, and should move nothing. "
        f"They showed an effect in {rate} of {shams['tests']:,} tests, where chance gives {level}. The check {outcome}."
    )
    return [Check("Sham check", f"{outcome}, {rate} false effects ({level} expected)", in_full, shams["passed"])]


def _null_check(summary: Summary) -> Check:
    null = summary["null_check"]
    if null is None:
        return Check("Null check", "not run", "It was not run.")
    brief, passed = "nothing to test", None
    sentences = ["No model could be tested on shuffled controls."]
    if null["tests"]:
        passed, level = null["passed"], f"{100 * summary['settings']['alpha']:g}%"
        brief = f"{_outcome(passed)}, {null['false_alarms'] / null['tests']:.1%} false alarms (up to {level} expected)"
        sentences = [
            "The controls were shuffled, so that no model should be rejected. There were false alarms in "
            f"{null['false_alarms']} of {null['tests']} tests, where chance gives up to {level}. "
            f"The check {_outcome(passed)}."
        ]
    if null["failed"]:
        sentences.append(f"{counted(null['failed'], 'test')} could not be computed.")
    if edge_null := null["without_edges"]:
        sentences.append(
            f"In data drawn again with no true edge, {edge_null['calls']} of {counted(edge_null['edges'], 'edge')} "
            "came out well-specified."
        )
    return Check("Null check", brief, " ".join(sentences), passed)


def _track_record(summary: Summary) -> list[Check]:
    if not summary["verdicts"][WELL_SPECIFIED]:
        return []
    record = summary["track_record"]
    confirmed, contradicted, passed = record["confirmed"], record["contradicted"], record["passed"]
    settled = confirmed + contradicted
    tally = f"{confirmed:,} of {settled:,} confirmed" if settled else "no knockdown settled one"
    in_full = (
        "Well-specified edges should hold when their predictor is perturbed. Knockdowns confirm "
        f"{confirmed:,} of them and contradict {contradicted:,}."
    )
    if passed is None:
        brief = f"the calls are unchecked (so far {tally})"
        return [Check("Track record", brief, f"{in_full} That is too few to tell.")]
    return [Check("Track record", f"{_outcome(passed)}, {tally}", f"{in_full} The check {_outcome(passed)}.", passed)]


def checks_of(summary: Summary) -> list[Check]:
    """Those of the guides, and then those of the tests."""
    specificity = summary["specificity"]
    of_guides = [] if specificity is None else _of_specificity(specificity)
    return [*of_guides, *_sham_check(summary), _null_check(summary), *_track_record(summary)]
