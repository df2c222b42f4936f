"""The command line. It parses, calls and prints; imports wait until a command needs them."""

import argparse
import atexit
import gc
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from wellspec import __version__
from wellspec._config.settings import Settings
from wellspec.errors import InputError, RunError, printable, suggestion

_COMPUTING = ("workers", "scheduler", "cluster", "dashboard", "tls_ca_file", "tls_cert", "tls_key")
_REPEATABLE = ("subset",)


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:
        """A command refuses unknown arguments itself. Argparse leaves that to the top parser, which lacks its flags."""
        arguments, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = [word.partition("=")[0] for word in unknown if word.startswith("--")]
            hint = suggestion(flags[0], self._option_string_actions) if flags else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return arguments, []

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`.")


def _add_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    groups: dict[str, Any] = {}
    for name in names:
        field = Settings.model_fields[name]
        extra: Any = field.json_schema_extra
        if extra["group"] not in groups:
            groups[extra["group"]] = parser.add_argument_group(extra["group"])
        group = groups[extra["group"]]
        description = str(field.description)
        if field.default not in (None, ()) and field.default is not False:
            description += f" Default: {field.default}."
        action: Any = "append" if name in _REPEATABLE else "store"
        kind = {"metavar": extra["metavar"], "action": action}
        if not extra["metavar"]:
            kind = {"action": argparse.BooleanOptionalAction}
        group.add_argument(_flag(name), default=argparse.SUPPRESS, help=description, **kind)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in Settings.model_fields or name == "input"}


def _finish(result: Any, out: Path, *more: str) -> int:
    print(printable("\n\n".join([repr(result), *more, f"Open {out / 'report.html'}; the tables are beside it."])))
    if failed := result.summary["targets"]["failed"]:
        print(
            f"wellspec: {failed} target(s) failed, for the reasons in targets.csv; run again to retry them.",
            file=sys.stderr,
        )
    return 1 if failed else 0


def _demo(arguments: argparse.Namespace) -> int:
    from wellspec._simulation.demo import demo

    result, scores = demo(arguments.out, **_options(arguments))
    return _finish(result, arguments.out, scores)


def _inspect(arguments: argparse.Namespace) -> int:
    from wellspec._config.workflows import resolve
    from wellspec._screen import inspect_request

    inspection = inspect_request(resolve(arguments.data, _options(arguments)))
    for decision in inspection.decisions:
        print(printable(str(decision)))
    for warning in inspection.warnings:
        print(printable(f"Warning: {warning}"))
    return 0


def _run(arguments: argparse.Namespace) -> int:
    from wellspec._config.workflows import resolve

    request = resolve(arguments.data, _options(arguments))
    if arguments.dry_run:
        from wellspec._compute.jobs import job_script

        print(job_script(request.settings.cluster, arguments.out))
        return 0
    from wellspec._screen import run_request

    return _finish(run_request(request, arguments.out), arguments.out)


def _status(arguments: argparse.Namespace) -> int:
    from wellspec._compute.progress import status

    print(printable(status(arguments.folder)))
    return 0


def _report(arguments: argparse.Namespace) -> int:
    from wellspec._results.report import rebuild_report

    print(rebuild_report(arguments.folder))
    return 0


def _evaluate(arguments: argparse.Namespace) -> int:
    from wellspec._results.evaluation import describe_evaluation, evaluate
    from wellspec._results.result import load

    evaluation = evaluate(load(arguments.folder), arguments.edges, encoding=getattr(arguments, "encoding", None))
    print(json.dumps(evaluation, indent=2) if arguments.json else printable(describe_evaluation(evaluation)))
    return 0


def _count_range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError("give two numbers with a comma, as in 3,30") from None
    return low, high


def _fetch(arguments: argparse.Namespace) -> int:
    from wellspec._config.download import fetch

    print(fetch(arguments.name, copy=arguments.copy, folder=arguments.out))
    return 0


def _simulate(arguments: argparse.Namespace) -> int:
    from wellspec._simulation.simulator import write_simulation

    sizes = {name: value for name, value in vars(arguments).items() if name not in ("command", "file")}
    print(write_simulation(arguments.file, **sizes))
    return 0


def _reproduce(arguments: argparse.Namespace) -> int:
    from wellspec._simulation.reproduce import reproduce

    size = {name: getattr(arguments, name) for name in ("full", "repetitions", "sizes")}
    print(reproduce(arguments.study, arguments.out, **size, **_options(arguments)))
    return 0


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="wellspec", description="Which gene-to-gene regressions in a Perturb-seq screen can be read causally."
    )
    parser.add_argument("--version", action="version", version=f"wellspec {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Any, description: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            function.__name__[1:], help=description, description=description, allow_abbrev=False
        )
        added.set_defaults(command=function)
        return added

    demo = command(_demo, "Simulate a screen with a known network, run it and score it.")
    demo.add_argument("--out", type=Path, default=Path("wellspec-demo"), metavar="DIR", help="Default: wellspec-demo.")
    _add_options(demo, ("method", "workers"))
    inspect = command(_inspect, "Show what is understood of an input, and what screening it will cost.")
    run = command(_run, "Screen an input. Run it again to resume.")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="The run's folder.")
    run.add_argument("--dry-run", action="store_true", help="Print the job script of --cluster and stop.")
    for each in inspect, run:
        each.add_argument(
            "data",
            nargs="+",
            metavar="INPUT|WORKFLOW",
            help="A data file or folder, several h5ad or Zarr files of one screen, a workflow file or its name.",
        )
        each.add_argument("--input", default=argparse.SUPPRESS, metavar="FILE", help="Replaces a workflow's input.")
        _add_options(each, Settings.model_fields)
    command(_status, "Show how far a run has got.").add_argument("folder", type=Path, metavar="DIR")
    command(_report, "Rebuild a run's report.html.").add_argument("folder", type=Path, metavar="DIR")
    evaluate = command(_evaluate, "Score any list of edges against a run's perturbations.")
    evaluate.add_argument("folder", type=Path, metavar="DIR")
    evaluate.add_argument("edges", type=Path, metavar="EDGES.csv", help="With predictor or TF, target, and any score.")
    evaluate.add_argument("--json", action="store_true", help="Print every figure, as JSON.")
    _add_options(evaluate, ["encoding"])
    fetch = command(_fetch, "Download a public data set.")
    fetch.add_argument("name", metavar="NAME", help="Such as k562-essential, or a manifest file.")
    fetch.add_argument("--from", dest="copy", type=Path, metavar="FILE", help="Check and use a copy that you have.")
    fetch.add_argument(
        "--out", type=Path, metavar="DIR", help="Default: $WELLSPEC_DATA or your cache folder, where workflows look."
    )
    simulate = command(_simulate, "Write a simulated screen, with its true network.")
    simulate.add_argument("file", type=Path, metavar="OUT.h5ad")
    for flag, metavar in ("--genes", "G"), ("--controls", "N"), ("--cells-per-knockdown", "M"), ("--seed", "S"):
        simulate.add_argument(flag, type=int, metavar=metavar, default=argparse.SUPPRESS)
    simulate.add_argument(
        "--median-count", type=float, metavar="C", default=argparse.SUPPRESS, help="Of a typical gene. Default: 5."
    )
    realistic = simulate.add_argument_group("like real data", argument_default=argparse.SUPPRESS)
    realistic.add_argument("--realistic", action="store_true", help="K562's counts, shared programs, guides that fail.")
    realistic.add_argument("--kinetic", action="store_true", help="Bursts, decay and Hill curves, not programs.")
    realistic.add_argument("--count-range", type=_count_range, metavar="LOW,HIGH", help="The genes' mean counts.")
    realistic.add_argument("--knockdowns", type=int, metavar="N", help="Default: one for each gene.")
    realistic.add_argument(
        "--true-edges", type=int, metavar="N", help="Default: one for four genes; kinetic, one a gene."
    )
    realistic.add_argument("--batches", type=int, metavar="N", help="Default: one for 222 controls.")
    realistic.add_argument("--pairs", type=int, metavar="N", help="Pairs of knockdowns, beside the singles.")
    realistic.add_argument("--guides-per-cell", type=float, metavar="M", help="Many guides in every cell, at random.")
    realistic.add_argument(
        "--artefacts",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="Of off-target, guides, wells, clones, escapers and neighbours.",
    )
    reproduce = command(_reproduce, "Run one of the paper's simulation studies.")
    reproduce.add_argument("study", choices=["additive", "location-scale"])
    reproduce.add_argument("--out", type=Path, required=True, metavar="DIR")
    reproduce.add_argument("--full", action="store_true", help="The paper's sample sizes and repetitions.")
    reproduce.add_argument("--sizes", metavar="N,N", help="Sample sizes.")
    reproduce.add_argument("--repetitions", metavar="R[,R]", help="Repetitions: one number, or one per size.")
    _add_options(reproduce, ("regressor", "splits", "alpha", "alpha_tilde", "seed", *_COMPUTING))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad input or usage, 1 anything else."""
    atexit.register(gc.freeze)  # Python would spend a second collecting what the system is about to take back.
    try:
        arguments = build_parser().parse_args(argv)
        return arguments.command(arguments)
    except (InputError, RunError, OSError) as error:
        print(printable(f"wellspec: {error}"), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("wellspec: Interrupted; run the same command to resume.", file=sys.stderr)
        return 1
