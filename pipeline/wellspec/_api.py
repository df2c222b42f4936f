"""`wellspec.screen`."""

import tempfile
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

from wellspec._config.settings import Settings
from wellspec._config.workflows import resolve
from wellspec._results.result import Result
from wellspec._screen import run_request

Names: TypeAlias = str | Iterable[str]
File: TypeAlias = str | PathLike[str]


class _Default:
    """Stands for an option that was left out. Passing the default itself would override a workflow's value."""

    def __repr__(self) -> str:
        return "default"


DEFAULT: Any = _Default()


def screen(
    adata_or_path: Any,
    *,
    out: File | None = None,
    client: Any = None,
    input: Any = None,
    perturbation_key: str | None = DEFAULT,
    control: Names | None = DEFAULT,
    labels: File | None = DEFAULT,
    guide_targets: File | None = DEFAULT,
    control_group: Literal["non-targeting", "rest"] | None = DEFAULT,
    observational: bool = DEFAULT,
    layer: str | None = DEFAULT,
    modality: str | None = DEFAULT,
    scale: Literal["counts", "normalized"] | None = DEFAULT,
    batch_key: str | None = DEFAULT,
    guide_key: str | None = DEFAULT,
    sample_key: str | None = DEFAULT,
    gene_positions: File | None = DEFAULT,
    gene_sets: File | None = DEFAULT,
    depth_key: str | None = DEFAULT,
    covariates: Names = DEFAULT,
    genes_in: Literal["rows", "columns"] | None = DEFAULT,
    encoding: str | None = DEFAULT,
    decimal: Literal[".", ","] | None = DEFAULT,
    subset: Names | Mapping[str, Any] = DEFAULT,
    min_detection: float | None = DEFAULT,
    genes: Names | None = DEFAULT,
    targets: Names | None = DEFAULT,
    strong_perturbations: File | None = DEFAULT,
    strong_perturbations_sheet: str = DEFAULT,
    knockdown_quantile: float | None = DEFAULT,
    knockdown_cells_above: int | None = DEFAULT,
    method: Literal["paper", "calibrated"] = DEFAULT,
    model: Literal["additive", "location-scale"] = DEFAULT,
    regressor: Any = DEFAULT,
    max_candidates: int | None = DEFAULT,
    programs: int | None = DEFAULT,
    splits: int = DEFAULT,
    alpha: float = DEFAULT,
    alpha_tilde: float = DEFAULT,
    seed: int = DEFAULT,
    null_check: bool = DEFAULT,
    table1: bool = DEFAULT,
    workers: int | None = DEFAULT,
    scheduler: File | None = DEFAULT,
    cluster: File | None = DEFAULT,
    dashboard: bool = DEFAULT,
    tls_ca_file: File | None = DEFAULT,
    tls_cert: File | None = DEFAULT,
    tls_key: File | None = DEFAULT,
    **other_spellings: Any,
) -> Result:
    """Screen a Perturb-seq experiment for regressions that can be read causally.

    Parameters
    ----------
    adata_or_path
        An AnnData object, which is left unchanged; or a data file, a workflow file or a workflow's name; or a
        list of h5ad or Zarr files, which are one screen.
    out
        The run's folder. Calling again with the same one resumes. Without it nothing is kept on disk.
    client
        Your own Dask client, whose workers must reach `out`. By default a local cluster is started and stopped.
    input
        Replaces a workflow's input.
    perturbation_key, covariates, subset, method, workers
        These and the other keywords are the options of `wellspec run`, which docs/reference.md lists. One that is left
        out has the workflow's value, or else its default. Lists of names may be given as one text with commas.
        `subset` is "COLUMN=VALUE", a list of those, or a mapping such as {"cell_line": "K562", "day": [7, 14]}.
    **other_spellings
        The same options with hyphens, as in a workflow file. Any other name is refused.

    Returns
    -------
    edges, targets, blankets, perturbations
        The tables.
    effects
        AnnData of perturbations by genes, with log2 fold changes in `X`; None with no perturbed cells.
    programs
        AnnData of cells by shared programs, with their scores in `X`; None if there are none.
    summary
        The content of summary.json.

    Raises
    ------
    InputError
        If the input or an option cannot be used.
    RunError
        If the cluster or the disk fails. Targets that fail raise nothing: their status is "failed".

    Examples
    --------
    >>> cells = wellspec.simulate(genes=6, controls=600, cells_per_knockdown=30, median_count=150)
    >>> small = wellspec.screen(cells, out="small", workers=1, null_check=False)
    >>> small.perturbations["n_cells"].tolist()
    [30, 30, 30, 30, 30, 30]
    >>> to_follow_up = small.edges.query("verdict == 'well_specified'").sort_values("rank")
    """
    arguments = dict(locals())
    options = {name: arguments[name] for name in Settings.model_fields if arguments[name] is not DEFAULT}
    request = resolve(adata_or_path, options | other_spellings | {"input": input})
    if out is not None:
        return run_request(request, Path(out), client)
    with tempfile.TemporaryDirectory(prefix="wellspec-") as folder:
        result = run_request(request, Path(folder), client)
        result.effects = result.effects  # It is read now, since its file is about to go.
        return result
