import inspect
import subprocess
import sys

import numpy as np
import pytest

import wellspec_core as core

CALLS = {
    "codec": lambda x, y: core.codec(y, x),
    "foci": lambda x, y: core.foci(y, x).scores.tolist(),
    "hsic": lambda x, y: core.hsic_test(x, y).p_value,
    "paper": lambda x, y: core.assess(x, y, splits=2).p_value,
    "calibrated": lambda x, y: core.assess(x, y, method="calibrated").p_value,
    "in sample": lambda x, y: core.in_sample_foci(x, y).residuals.tolist(),
}
X = np.random.default_rng(0).poisson(4, (120, 2))
Y = X[:, 0] ** 2 + np.random.default_rng(1).poisson(4, 120)
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        (np.where(X == 2, np.nan, X), Y, "NaN"),
        (X, np.where(X[:, 0] == 2, np.inf, Y), "infinity"),
        (X, np.ones(120), "constant"),
        (X, Y[1:], "unequal lengths"),
        (X[:2], [0, 1], "Too few rows"),
        ([["a", "b"]] * 120, Y, "real numbers"),
    ],
)
def test_bad_input_names_its_cause(call, x, y, cause):
    with pytest.raises(ValueError, match=cause):
        call(x, y)


@each_call
def test_every_numeric_type_gives_the_same_result(call):
    expected = call(X.astype(float), Y.astype(float))
    assert call(X.astype(np.float32), Y.astype(np.float32)) == expected
    assert call(np.asfortranarray(X.astype(np.uint8)), Y.astype(np.uint8)) == expected
    assert call(X.tolist(), Y.tolist()) == expected


def test_core_imports_no_pipeline_library():
    script = "import sys, wellspec_core; print({'dask', 'anndata', 'zarr', 'wellspec'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("name", [name for name in core.__all__ if inspect.isfunction(getattr(core, name))])
def test_public_functions_take_data_first_and_document_their_result(name):
    function = getattr(core, name)
    assert "Returns" in function.__doc__
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.default is parameter.empty or parameter.kind is parameter.KEYWORD_ONLY or parameter.name == "x"
