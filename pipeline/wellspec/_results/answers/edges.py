"""The second to fourth questions: which edges to read causally, which not, and whether they beat chance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from wellspec._results.answers.records import Answer, EdgeLine, EdgeList, Point
from wellspec._results.evidence import EvidenceKind, ExampleEdge
from wellspec._results.network import NetworkSummary
from wellspec._results.scorecard import ShareSummary
from wellspec._results.summary import Summary
from wellspec._results.wording import EVIDENCE_TITLES, change_name, counted, lacks_effects, words
from wellspec_core.unstable import DIRECT, INCONCLUSIVE, KnockdownReason


def _in_controls(edge: ExampleEdge) -> str:
    return "" if edge["effect"] is None else f"effect {edge['effect']:+.2f} SD"


def _untested(edge: ExampleEdge) -> str:
    if edge["observed_log2fc"] is None:
        return _in_controls(edge)
    return f"{_in_controls(edge)}, knockdown undecided".removeprefix(", ")


def _rate(rate: float) -> str:
    """Never 0%, which would claim certainty."""
    return "<1%" if rate < 0.01 else f"{rate:.0%}"


def _confirmation(change: str, edge: ExampleEdge) -> str:
    parts = [f"{change} {edge['observed_log2fc']:+.2f}"]
    if edge["background_rate"] is not None:
        parts.append(f"background {_rate(edge['background_rate'])}")
    if edge["verdict"] != INCONCLUSIVE:
        parts.append(words(edge["verdict"]))
    return ", ".join(parts)


def _contradiction(change: str, edge: ExampleEdge) -> str:
    if edge["knockdown_reason_code"] == KnockdownReason.NO_EFFECT.name.lower():
        return f"{change} n.s., predicted {edge['predicted_log2fc']:+.2f}"
    return f"{change} {edge['observed_log2fc']:+.2f}, predicted {edge['predicted_log2fc']:+.2f}"


def _from_programs(edge: ExampleEdge) -> str:
    return f"{edge['program_share']:.0%} from programs"


def _edge_list(summary: Summary, kind: EvidenceKind, detail: Callable[[ExampleEdge], str], note: str = "") -> EdgeList:
    group = summary["evidence"][kind]
    lines = [EdgeLine(edge["predictor"], edge["target"], detail(edge)) for edge in group["examples"]]
    return EdgeList(kind, EVIDENCE_TITLES[kind], group["count"], lines, note if lines else "")


def _direct_list(summary: Summary, network: NetworkSummary) -> EdgeList:
    change = change_name(summary)
    lines = [
        EdgeLine(edge["predictor"], edge["target"], f"{change} {edge['log2fc']:+.2f}") for edge in network["examples"]
    ]
    note = "No other perturbed, measured gene accounts for these. That does not mean binding." if lines else ""
    return EdgeList(None, "Direct, by the knockdowns", network["relations"][DIRECT], lines, note)


def readable(summary: Summary) -> Answer:
    """The network from the knockdowns comes first, and then the controls' edges."""
    answer = _from_controls(summary)
    network = summary["network"]
    if network is None:
        return answer
    direct = _direct_list(summary, network)
    modules = f" and {counted(len(network['modules']), 'module')}" if network["modules"] else ""
    headline = f"{direct.count:,} direct{modules}; of the controls' edges, {answer.headline}"
    return replace(answer, headline=headline, lists=[direct, *answer.lists])


def _from_controls(summary: Summary) -> Answer:
    """The two kinds of evidence for an edge are never added up."""
    confirmed_note = "A total effect, not always direct. Background: how often such a pair moves with no edge."
    to_test_note = "No knockdown settled these: they are the experiments to do next."
    null, shams = summary["null_check"], summary["sham_check"]
    is_trusted = summary["track_record"]["passed"]
    if is_trusted is None:
        to_test_note = "Unchecked: knockdowns settled too few such calls."
    if shams is not None and not shams["passed"]:
        confirmed_note += " The sham check failed, so a weak confirmation may be false."
    if null is not None and null["tests"] and not null["passed"]:
        to_test_note += " The null check failed, so take care."
    if null is not None and (edge_null := null["without_edges"]):
        to_test_note += f" Chance alone would give about {edge_null['expected_calls']:,.0f}."
    confirmed = _edge_list(
        summary, EvidenceKind.CONFIRMED, partial(_confirmation, change_name(summary)), confirmed_note
    )
    to_test = _edge_list(summary, EvidenceKind.TO_TEST, _untested, to_test_note)
    question = "Which edges can I read causally?"
    if summary["perturbations"] is None:
        return Answer(question, f"{to_test.count:,} well-specified; none judged by a knockdown", lists=[to_test])
    if is_trusted is False:
        headline = f"{confirmed.count:,} confirmed by a knockdown; none of the others, since the track record failed"
        return Answer(question, headline, lists=[confirmed])
    headline = f"{confirmed.count:,} confirmed by a knockdown; {to_test.count:,} well-specified, to test next"
    return Answer(question, headline, lists=[confirmed, to_test])


def misleading(summary: Summary) -> Answer:
    """The strongest in the controls come first."""
    programs_note = "True edges can hide here. Perturbing the predictor would tell; more cells would not."
    lists = [
        _edge_list(summary, EvidenceKind.CONTRADICTED, partial(_contradiction, change_name(summary))),
        _edge_list(summary, EvidenceKind.REJECTED, _in_controls),
        _edge_list(summary, EvidenceKind.PROGRAMS, _from_programs, programs_note),
    ]
    total = sum(each.count for each in lists)
    return Answer(
        "Which strong correlations must I not read causally?",
        f"{total:,} of {counted(sum(summary['verdicts'].values()), 'edge')}" if total else "None was shown to mislead",
        lists=[each for each in lists if each.count],
    )


def _against_chance(effect: ShareSummary) -> str:
    excess = effect["excess_interval"]
    if excess is None:
        return "One perturbation is too few to tell"
    if excess[0] > 0:
        return "Yes, better than chance"
    if excess[1] < 0:
        return "No, worse than chance"
    return "Not shown to beat chance"


def predictive(summary: Summary) -> Answer:
    """The scorecard's headline."""
    question = "Do the control cells predict knockdowns better than chance?"
    scorecard = summary["scorecard"]
    if scorecard is None:
        return Answer(
            question, "Run the screen again to score it" if lacks_effects(summary) else "No knockdowns to tell"
        )
    score = scorecard["headline"]
    effect, rival = score["effect"], score["correlation_effect"]
    if effect is None:
        return Answer(question, "No edge has a perturbation of its predictor")
    which = "" if score["tested"] == scorecard["all"]["tested"] else "top "
    shown = f"of the {which}{counted(effect['of'], 'edge')} that can be tested show an effect"
    if effect["interval"] is not None:
        shown += " (95% interval {:.0%} to {:.0%})".format(*effect["interval"])
    points = [
        Point(f"{effect['share']:.0%}", shown, " "),
        Point(f"{effect['background']:.0%}", "of matched pairs with no edge", " "),
    ]
    if rival is not None:
        points.append(Point(f"{rival['share']:.0%}", "of as many of the most correlated pairs", " "))
    excess = effect["excess_interval"]
    seems_ahead = effect["interval"] is not None and effect["interval"][0] > effect["background"]
    if seems_ahead and excess is not None and excess[0] <= 0:
        # The figures above would seem to contradict the headline.
        text = f"could still be none (95% interval {excess[0]:+.0%} to {excess[1]:+.0%})"
        points.append(Point("The lead", f"over the matched pairs {text}", " "))
    return Answer(question, _against_chance(effect), points)
