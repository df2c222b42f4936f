import inspect
import subprocess
import sys

import anndata
import numpy as np
import pytest

import wellspec
import wellspec_core as core
from helpers import tables
from wellspec._config.settings import Settings

pytestmark = pytest.mark.slow


def test_a_script_needs_no_main_guard(small_file, finished, tmp_path):
    (tmp_path / "script.py").write_text(
        f"import os, anndata, wellspec\nprint('started')\nadata = anndata.read_h5ad({str(small_file)!r})\n"
        "wellspec.screen(adata, out='out', splits=2, workers=1, null_check=False)\nprint(os.path.basename(__file__))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["started", "script.py"], done.stderr
    assert tables(tmp_path / "out") == tables(finished)


def test_the_users_adata_is_left_alone_and_load_gives_the_same_result(small, small_file, screen, tmp_path):
    result, original = screen(small, tmp_path), anndata.read_h5ad(small_file)
    assert (small.X == original.X).all()
    assert small.obs.equals(original.obs)
    assert repr(small) == repr(original)
    loaded = wellspec.load(tmp_path)
    assert (loaded, loaded.sketches) == (result, result.sketches)
    assert "<table" in result._repr_html_()


def test_help_imports_nothing_heavy():
    script = (
        "import sys, wellspec._cli as c; c.build_parser().format_help(); print({'numpy', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_kernels_are_cached_where_neither_the_install_nor_home_is_writable(tmp_path):
    # Files where the cache folders would go stop even root from writing there.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "kernel.py").write_text(
        "from wellspec_core._jit import exact_kernel\n@exact_kernel\ndef double(x):\n    return 2 * x\n"
        "print(double(2), sum(double.stats.cache_hits.values()))"
    )
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    runs = [
        subprocess.check_output([sys.executable, tmp_path / "kernel.py"], env=environment, text=True) for _ in range(2)
    ]
    assert runs == ["4 0\n", "4 1\n"]


def test_the_signature_spells_out_the_settings(small_file):
    parameters = list(inspect.signature(wellspec.screen).parameters)
    assert parameters == ["adata_or_path", "out", "client", "input", *Settings.model_fields, "other_spellings"]
    with pytest.raises(wellspec.InputError, match="did you mean 'splits'"):
        wellspec.screen(small_file, split=3)


def test_assess_runs_the_default_method_as_the_screen_does(small, finished):
    controls = small[small.obs["perturbation"] == "non-targeting"]
    depth = controls.obs["UMI_count"].to_numpy()
    options = {
        "covariates": core.Covariates.of(depth=depth, factors=[controls.obs["batch"]]),
        "counts": True,
        "totals": depth,
    }
    counts = controls.to_df()
    for target, edges in wellspec.load(finished).edges.groupby("target"):
        names = [*edges["predictor"], target]
        by_hand = core.assess(
            counts[names[:-1]], counts[target], method="calibrated", search=True, names=names, splits=2, **options
        )
        assert by_hand.verdicts.tolist() == edges["verdict"].tolist()
        assert by_hand.reasons == edges["reason"].tolist()
        np.testing.assert_allclose(by_hand.predictor_p, edges["predictor_p"], rtol=1e-3)
    with pytest.raises(ValueError, match="counts applies to method='calibrated' only"):
        core.assess(counts["G1"], counts["G2"], counts=True)
