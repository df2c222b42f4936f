"""The advice of the commands beside `run`, of the settings of a cluster, and of a finished screen."""

import argparse
import ast
import errno
import hashlib
import re
import shlex
import socket
import tarfile
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import anndata
import numpy as np
import pytest

import wellspec
from advice_cases import write
from helpers import ROOT
from wellspec import InputError
from wellspec._cli import build_parser, main
from wellspec._compute.cluster import Workers
from wellspec._compute.jobs.address import scheduler_address
from wellspec._compute.jobs.settings import load_cluster
from wellspec._compute.local_workers import plan_local_workers
from wellspec._compute.memory import MemoryNeed
from wellspec._config import download
from wellspec._config.manifests import load_manifest
from wellspec._config.settings import Settings
from wellspec._config.workflows import resolve
from wellspec._simulation.realistic import Sizes
from wellspec._simulation.reproduce import _plan
from wellspec._simulation.study_cases import STUDIES


@dataclass(frozen=True)
class Command:
    """`wellspec refused` says so. After the `changes` to the `files`, `wellspec then` succeeds and prints `prints`."""

    refused: str
    says: str
    then: str | None = None  # the same; {0} and {1} are the groups of `says`
    prints: str = ""
    files: dict = field(default_factory=dict)
    changes: dict = field(default_factory=dict)


def finished_run(path):
    """Of the genes G1 to G5."""
    with tarfile.open(ROOT / "tests/stored/d9420a5-calibrated.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(path)


SIMULATE = "simulate s.h5ad --genes 4 --controls 40 --cells-per-knockdown 2"
DRY_RUN = "run in.csv --out out --dry-run"
MANIFEST = f'url = "unused"\nfile = "set.h5ad"\nbytes = 4\nmd5 = "{hashlib.md5(b"data").hexdigest()}"'
EDGES = "TF,target,score\nG1,G2,0.5\nG2,G3,1.234\n"


def simulation(refused, says, then):
    return Command(f"{SIMULATE} {refused}", says, f"{SIMULATE} {then}", "Wrote")


def cluster(bad, says, good, prints):
    files = {"in.csv": "", "c.toml": bad}
    return Command(f"{DRY_RUN} --cluster c.toml", says, None, prints, files, {"c.toml": good})


SLURM = 'system = "slurm"\n'
COMMANDS = {
    "a realistic option": simulation("--batches 2", "add (--realistic)", "--batches 2 {0}"),
    "a falling range": simulation("--realistic --count-range 9,1", r"as in (.*)\.", "--realistic --count-range {0}"),
    "the least sizes": simulation("--genes 1", r"least (\d+) genes, (\d+) controls", "--genes {0} --controls {1}"),
    "another ending": Command(SIMULATE.replace(".h5ad", ".csv"), "must end in .h5ad", SIMULATE, "Wrote"),
    "a file of the user's": Command(
        SIMULATE, "another name", SIMULATE.replace("s.h5", "t.h5"), "Wrote", {"s.h5ad": ""}
    ),
    "a dry run": Command(DRY_RUN, "needs (--cluster)", DRY_RUN + " {0} slurm", "#SBATCH", {"in.csv": ""}),
    "a misspelt flag": Command(
        f"{DRY_RUN} --clustre slurm", "did you mean '(.*?)'", DRY_RUN + " {0} slurm", "#SBATCH", {"in.csv": ""}
    ),
    "a misspelt flag of the command alone": Command(
        "run in.csv --out out --cluster slurm --dryrun",
        "did you mean '(.*?)'",
        "run in.csv --out out --cluster slurm {0}",
        "#SBATCH",
        {"in.csv": ""},
    ),
    "a misspelt flag with its value": simulation("--sed=12345678", "did you mean '(.*?)'", "{0}=12345678"),
    "a misspelt system": Command(
        f"{DRY_RUN} --cluster slrum", "did you mean '(.*?)'", DRY_RUN + " --cluster {0}", "#SBATCH", {"in.csv": ""}
    ),
    "no system": cluster("cores = 2", "'system' is missing.*add it", SLURM, "#SBATCH"),
    "hours alone": cluster(SLURM + 'walltime = "4h"', "as HH:MM:SS", SLURM + 'walltime = "05:00:00"', "05:00:00"),
    "no unit": cluster(SLURM + 'memory = "16"', "such as 16GB", SLURM + 'memory = "16GB"', "--mem=15G"),
    "no such directive": cluster(
        SLURM + 'omit-directives = ["--time"]', "has only .*'-t ", SLURM + 'omit-directives = ["-t"]', "#SBATCH"
    ),
    "a damaged data set": Command(
        "fetch m.toml --out data --from copy",
        "move it away and fetch again",
        prints="set.h5ad",
        files={"m.toml": MANIFEST, "copy": "data", "data/set.h5ad": "dat"},
        changes={"data/set.h5ad": None},
    ),
    "a run for an input": Command(
        "inspect run", "use `wellspec (status)`", "{0} run", "finished", {"run": finished_run}
    ),
    "the same, for its report": Command(
        "inspect run", "or `wellspec (report)`", "{0} run", "report.html", {"run": finished_run}
    ),
    "the folder above a run": Command("status .", "passed to --out", "status run", "finished", {"run": finished_run}),
    "an unfinished run": Command(
        "report run", "`wellspec (status)` shows", "{0} run", "read", {"run": finished_run, "run/summary.json": None}
    ),
}


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_a_commands_advice_works(command, capsys):
    write(command.files)
    assert main(shlex.split(command.refused)) == 2
    message = capsys.readouterr().err
    said = re.search(command.says, message)
    assert said, message
    write(command.changes)
    assert main(shlex.split((command.then or command.refused).format(*said.groups()))) == 0
    assert command.prints in capsys.readouterr().out


@pytest.mark.parametrize("command", ["status x", "report x", "fetch x"])
def test_another_commands_flag_leads_to_this_commands_help(command, refusal, capsys):
    said = re.search(r"--genes 3; see `wellspec (.*)`\.$", refusal(*command.split(), "--genes", 3))
    with pytest.raises(SystemExit, match="0"):
        main(said[1].split())
    assert capsys.readouterr().out.startswith(f"usage: wellspec {command.split()[0]} ")


def advice(pattern, function, *arguments, **options):
    """The groups of the pattern in the function's refusal."""
    with pytest.raises(InputError, match=pattern) as refusal:
        function(*arguments, **options)
    return re.search(pattern, str(refusal.value)).groups()


@pytest.mark.parametrize(
    ("refused", "says", "followed"),
    [
        ({"median_count": 5, "count_range": (3, 30)}, "give only one", lambda: {"median_count": None}),
        ({"median_count": 5, "count_range": (3, 30)}, "give only one", lambda: {"count_range": None}),
        ({"knockdowns": 7}, r"to (\d+) knockdowns", lambda most: {"knockdowns": int(most)}),
        ({"true_edges": 99}, r"to (\d+) true edges", lambda most: {"true_edges": int(most)}),
        ({"true_edges": 99, "kinetic": True}, r"to (\d+) true edges", lambda most: {"true_edges": int(most)}),
        ({"batches": 0}, "at least one batch", lambda: {"batches": 1}),
        ({"pairs": 99, "knockdowns": 4}, r"to (\d+) pairs", lambda most: {"pairs": int(most)}),
        (
            {"guides_per_cell": 999, "pairs": 1},
            r"up to (\d+) guides, and then no pairs",
            lambda most: {"guides_per_cell": int(most), "pairs": None},
        ),
        ({"artefacts": ["well"]}, r"among (.*)\.", lambda names: {"artefacts": ast.literal_eval(names)}),
    ],
)
def test_the_sizes_that_a_realistic_simulation_names_are_accepted(refused, says, followed):
    sizes = Sizes(genes=6, controls=40, cells_per_knockdown=2, **refused)
    assert replace(sizes, **followed(*advice(says, sizes.check))).check() is None


@pytest.mark.parametrize(
    ("refused", "says", "followed", "plan"),
    [
        (("1e5", "1"), "--sizes must be whole numbers from (.*) to (.*), sep", ("{0},{1}", "1"), {20: 1, 10**7: 1}),
        (("20,30", "0"), "--repetitions must .* from (.*) to (.*), sep", ("20,30", "{0},{1}"), {20: 1, 30: 10**4}),
        (("20,20", "1"), "give each once", ("20", "1"), {20: 1}),
        (("20,30,40", "1,2"), "needs one number", ("20,30,40", "2"), {20: 2, 30: 2, 40: 2}),
        (("20,30,40", "1,2"), "one for each of the 3", ("20,30,40", "1,2,3"), {20: 1, 30: 2, 40: 3}),
    ],
)
def test_a_study_planned_as_advised_is_accepted(refused, says, followed, plan):
    planned = partial(_plan, STUDIES["additive"], False)
    limits = advice(says, planned, *refused)
    assert planned(*(text.format(*limits) for text in followed)) == plan


def test_every_data_set_that_is_offered_has_a_manifest():
    closest, names = advice(r"did you mean '(.*?)'.*choose from (.*)\.", load_manifest, "k562-esential")
    assert closest == "k562-essential"
    assert all(load_manifest(name).url.startswith("https://") for name in ast.literal_eval(names))


@pytest.mark.parametrize("more", ["", " --from copy"])
def test_a_data_set_that_is_fetched_as_advised_is_found_by_its_workflow(more, monkeypatch):
    write({"m.toml": MANIFEST, "copy": "data"})
    monkeypatch.setenv("WELLSPEC_DATA", "data")
    monkeypatch.setattr("wellspec._config.manifests.shipped", lambda _: {"rpe1": Path("m.toml")})
    monkeypatch.setattr(download, "_advance", lambda _, partial: partial.write_text("data"))
    (command,) = advice("run `wellspec (.*)`, with --from FILE", resolve, "rpe1", {})
    assert main(shlex.split(command + more)) == 0
    assert Path(resolve("rpe1", {}).data).read_text() == "data"


def job_settings(*lines):
    Path("c.toml").write_text(SLURM + "\n".join(lines))
    return load_cluster("c.toml")


@pytest.mark.parametrize(
    ("cores", "memory", "need", "alternatives"),
    [(4, "16GB", 11e9, 2), (1, "100MB", 0.4e9, 1), (128, "64GB", 11e9, 2), (4, "4GB", 11e9, 1)],
)
def test_a_jobs_memory_or_cores_as_advised_are_enough(cores, memory, need, alternatives):
    said = []
    check = Workers(Settings(), Path(), None, said.append, lambda: need)._check_job_memory
    lines = {"cores": f"cores = {cores}", "memory": f'memory = "{memory}"'}
    (remedies,) = advice("; set (.*) in the --cluster settings", check, job_settings(*lines.values()))
    assert len(remedies.split(" or ")) == alternatives
    for line in remedies.split(" or "):
        check(job_settings(*(lines | {line.split()[0]: line}).values()))
    assert not said


def test_as_many_workers_as_advised_fit(monkeypatch):
    monkeypatch.setattr("wellspec._compute.local_workers.shared_limit", lambda: 100e9)
    said = []
    (workers,) = advice(r"pass --workers (\d+)", plan_local_workers, 16, MemoryNeed(30e9), said.append)
    assert plan_local_workers(int(workers), MemoryNeed(30e9), said.append).bytes_per_worker > 30e9
    assert not said


def test_an_interface_that_is_listed_can_be_used():
    advice("set scheduler-interface to the one of .*'lo'", scheduler_address, job_settings('interface = "ib9"'))
    mended = job_settings('interface = "ib9"', 'scheduler-interface = "lo"')
    assert scheduler_address(mended).listen_host == "127.0.0.1"


def test_a_port_in_use_can_be_left_out():
    with socket.create_server(("127.0.0.1", 0)) as server:
        taken = job_settings('interface = "lo"', f"scheduler-port = {server.getsockname()[1]}")
        advice("settings, change scheduler-port or leave it out", scheduler_address, taken)
        assert scheduler_address(job_settings('interface = "lo"')).port == 0


def test_a_public_name_that_is_not_this_machines_is_kept_beside_an_interface(monkeypatch):
    def listen(address):
        if address[0] != "127.0.0.1":
            raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
        return SimpleNamespace(close=lambda: None)

    monkeypatch.setattr(socket, "create_server", listen)
    advice("settings, set scheduler-interface", scheduler_address, job_settings('scheduler-host = "gateway"'))
    address = scheduler_address(job_settings('scheduler-host = "gateway"', 'scheduler-interface = "lo"'))
    assert (address.listen_host, address.public_host) == ("127.0.0.1", "gateway")


def test_a_download_with_no_room_goes_to_the_other_disk(monkeypatch):
    def deliver(_, partial):
        return partial.write_text("data")

    write({"m.toml": MANIFEST})
    monkeypatch.setattr(download, "_advance", deliver)
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=0 if path.name == "full" else 9))
    says = "set (WELLSPEC_DATA) to a folder on another disk and leave out any --out"
    (variable,) = advice(says, download.fetch, "m.toml", folder=Path("full"))
    monkeypatch.setenv(variable, "roomy")
    assert download.fetch("m.toml") == Path("roomy/set.h5ad")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    finished_run(folder := tmp_path_factory.mktemp("run"))
    return wellspec.load(folder)


@pytest.mark.parametrize(
    ("bad", "says"),
    [
        (EDGES.replace("TF,target", "a,b"), "predictor, TF or source.* target"),
        (EDGES + "G1,,3\n", "Line 4 .* complete or remove it"),
        ('TF,target,score\nG1,G2,"1,234"\n', "decimal points and no separators"),
        (EDGES.replace("0.5", "high"), "'high'.* correct it"),
        (EDGES.replace("G", "ENSG"), "same kind of name in both"),
    ],
    ids=["other headers", "one end", "thousands", "words", "other genes"],
)
def test_a_list_of_edges_mended_as_advised_is_scored(bad, says, result):
    write({"bad.csv": bad, "good.csv": EDGES})
    advice(says, wellspec.evaluate, result, "bad.csv")
    assert wellspec.evaluate(result, "good.csv")["all"]["tested"] == 2


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_names_made_unique_can_be_annotated(result):
    adata = anndata.AnnData(np.zeros((2, 3)), var={"var_names": ["G1", "G2", "G2"]})
    advice(r"call adata.var_names_make_unique\(\)", result.to_anndata, adata)
    adata.var_names_make_unique()
    result.to_anndata(adata)
    assert adata.var["wellspec_status"].notna().tolist() == [True, True, False]


#: These give flags to Dask's workers, to the batch systems and to git.
OF_OTHER_PROGRAMS = (
    "_compute/jobs/script.py",
    "_compute/jobs/systems.py",
    "_compute/jobs/commands.py",
    "_config/commit.py",
)
OF_SLURM = {"--mem"}


def test_every_flag_that_the_source_names_is_real():
    (commands,) = [action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)]
    real = {"--version", *OF_SLURM}
    for parser in commands.choices.values():
        real.update(parser._option_string_actions)
    named = {}
    for path in [*ROOT.glob("pipeline/wellspec/**/*.py"), *ROOT.glob("wellspec_core/**/*.py")]:
        source = path.read_text()
        if "--" not in source or path.as_posix().endswith(OF_OTHER_PROGRAMS):
            continue
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                named |= dict.fromkeys(re.findall(r"(?<![\w-])--[a-z][a-z\d-]*", node.value), path.name)
    assert len(named) > 40
    assert {flag: file for flag, file in named.items() if flag not in real} == {}
