"""Numba's cache in a folder that several machines share."""

import errno
import os
import shutil
import subprocess
import sys

import pytest

from faults import Faults

pytestmark = pytest.mark.slow

# The constant is frozen into the machine code, so the answer shows whose code was loaded.
KERNEL = """
import sys
from wellspec_core._jit import exact_kernel
MARK = int(sys.argv[1])
@exact_kernel
def mark():
    return MARK
print(mark(), sum(mark.stats.cache_hits.values()))
"""


@pytest.fixture
def run_kernel(tmp_path):
    script = tmp_path / "kernel.py"
    script.write_text(KERNEL)

    def run(mark, cache, environment=os.environ):
        environment = environment | {"NUMBA_CACHE_DIR": str(cache)}
        return subprocess.check_output([sys.executable, script, str(mark)], env=environment, text=True).split()

    return run


def test_two_kinds_of_processor_that_compile_at_once_keep_their_own_code(run_kernel, tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    run_kernel(1, ours)
    run_kernel(2, theirs, os.environ | {"NUMBA_CPU_NAME": "generic"})
    # Both found the cache empty. Our index was written last, and their machine code.
    shutil.copytree(theirs, ours, ignore=shutil.ignore_patterns("*.nbi"), dirs_exist_ok=True)
    assert run_kernel(1, ours) == ["1", "1"]


def test_a_full_quota_costs_only_the_cache(run_kernel, tmp_path):
    faults = Faults(tmp_path / "home", tmp_path)
    environment = faults.environment(rate=1, operations=["write"], errno=errno.EDQUOT, lasting=True)
    assert run_kernel(1, faults.folder, environment) == ["1", "0"]
    assert faults.injected()


def test_a_change_to_a_file_that_a_kernel_calls_is_compiled_anew(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "from wellspec_core._jit import exact_kernel\nfrom middle import helper\n"
        "@exact_kernel\ndef answer():\n    return helper()\nprint(answer(), sum(answer.stats.cache_hits.values()))"
    )
    (tmp_path / "middle.py").write_text("from deepest import helper")
    outputs = []
    for value in 1, 1, 22:
        helper = f"from wellspec_core._jit import inlined\n@inlined\ndef helper():\n    return {value}"
        (tmp_path / "deepest.py").write_text(helper)
        outputs.append(subprocess.check_output([sys.executable, tmp_path / "kernel.py"], text=True))
    assert outputs == ["1 0\n", "1 1\n", "22 0\n"]
