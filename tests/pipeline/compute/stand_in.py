"""Stands in for the commands of four batch systems: stand_in.py FOLDER SYSTEM ACTION [ARGUMENT...].

FOLDER/site.json says how the site behaves, and FOLDER/state.json holds its jobs and counts its calls.
"""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

RECEIPTS = {
    "slurm": "Submitted batch job {number}",
    "pbs": "{number}.server.site",
    "sge": 'Your job {number} ("{name}") has been submitted',
    "lsf": "Job <{number}> is submitted to default queue <normal>.",
}
LINES = {
    "slurm": "{number} {name}",
    "pbs": "{number}.serv  user  workq  {name:.10}  --  1  4  15gb  04:00 Q  --",
    "sge": "   {number} 0.00000 {name:.10} user  qw  01/01/2026 00:00:00  4",
    "lsf": "{number}  user  PEND  normal  login  -  {name}  Jan  1 00:00",
}

folder, system, action, *arguments = sys.argv[1:]
site = json.loads(Path(folder, "site.json").read_text())
state = json.loads(Path(folder, "state.json").read_text())
chosen_clusters = [argument.partition("=")[2] for argument in arguments if argument.startswith("--clusters=")]
chosen_cluster = chosen_clusters[0] if chosen_clusters else None


def save():
    Path(folder, "state.json").write_text(json.dumps(state))


def add_job(script):
    name = re.search(r"^#\S+ -[JN] (\S+)", script, re.MULTILINE)[1]
    job = {"number": str(100 + state["submit"]), "name": name, "cluster": site.get("cluster"), "script": script}
    state["jobs"].append(job | {"cancelled": False})
    save()
    return job


def submit():
    script = sys.stdin.read()
    if "absent_queue" in site and re.search(rf"^#\S+ -[pq] {site['absent_queue']}$", script, re.MULTILINE):
        sys.exit(f"{site['absent_queue']}: No such queue. Job not submitted.")
    job = add_job(script)
    if site.get("runs_jobs"):
        nothing = subprocess.DEVNULL
        subprocess.Popen(["bash", "-c", script], stdin=nothing, stdout=nothing, stderr=nothing)
    print("Your lab has used 73% of its hours.")
    print(RECEIPTS[system].format(**job) + (f" on cluster {job['cluster']}" if job["cluster"] else ""))


def list_jobs():
    jobs = [job for job in state["jobs"] if not job["cancelled"] and job["cluster"] == chosen_cluster]
    if system == "lsf" and not jobs:
        sys.exit("No unfinished job found")
    for job in [] if site.get("hides_jobs") else jobs:
        print(LINES[system].format(**job))


def cancel():
    numbers = [argument.partition(".")[0] for argument in arguments]
    for job in state["jobs"]:
        if job["number"] in numbers and job["cluster"] == chosen_cluster:
            job["cancelled"] = True
    save()


state[action] += 1
save()
faults = site.get(action, {})
fault = faults.get(str(state[action]), faults.get("always"))
if fault is None:
    {"submit": submit, "list": list_jobs, "cancel": cancel}[action]()
elif fault == "accept and hang":
    add_job(sys.stdin.read())
    Path(folder, f"{os.getpid()}.hangs").touch()
    time.sleep(600)
else:
    sys.exit(fault)
