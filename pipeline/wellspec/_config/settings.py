"""Every option of a screen, declared once for the command line, workflow files and `wellspec.screen`."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from wellspec._config.splitting import split_outside_brackets
from wellspec.errors import InputError, suggestion


def _names(value: Any) -> Any:
    if isinstance(value, str):
        value = [name.strip() for name in split_outside_brackets(re.compile(","), value) if name.strip()]
    elif not isinstance(value, Iterable):
        value = [value]
    return tuple(dict.fromkeys(map(str, value)))


def _either_spelling(value: Any) -> Any:
    return "normalized" if value == "normalised" else value


def _conditions(value: Any) -> Any:
    """One COLUMN=VALUE, a list of them, or a mapping from columns to a value or a list of values."""
    if isinstance(value, Mapping):
        conditions = []
        for column, wanted in value.items():
            is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            conditions += [f"{column}={each}" for each in (wanted if is_list else [wanted])]
    elif isinstance(value, Iterable) and not isinstance(value, str):
        conditions = [str(condition) for condition in value]
    else:
        conditions = [] if value is None else [str(value)]
    for condition in conditions:
        column, _, wanted = condition.partition("=")
        if not column.strip() or not wanted.strip():
            raise ValueError("write it as COLUMN=VALUE")
    return tuple(dict.fromkeys(conditions))


Conditions = Annotated[tuple[str, ...], BeforeValidator(_conditions)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
SomeNames = Annotated[Names, Field(min_length=1)]
PathText = Annotated[str, BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)]


def _option(default: Any, group: str, metavar: str | None, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"group": group, "metavar": metavar}, **limits)


class Settings(BaseModel):
    """The options of a screen."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    perturbation_key: str | None = _option(
        None, "input", "COLUMN", "The column of perturbation labels; A,B if each holds one of a cell's guides."
    )
    control: SomeNames | None = _option(None, "input", "A,B", "The labels of the control cells.")
    labels: PathText | None = _option(
        None, "input", "FILE", "Guide calls or a matrix of guide counts, joined by cell barcode."
    )
    guide_targets: PathText | None = _option(None, "input", "FILE", "A table that gives each guide its target.")
    control_group: Literal["non-targeting", "rest"] | None = _option(
        None,
        "input",
        "non-targeting|rest",
        "What a perturbation is compared with. By default the rest, if a typical cell has several targets.",
    )
    observational: bool = _option(False, "input", None, "Every cell is a control; no labels are read.")
    layer: str | None = _option(None, "input", "NAME", "The matrix to read: X, raw or a layer's name.")
    modality: str | None = _option(None, "input", "NAME", "The modality of an h5mu file that holds expression.")
    scale: Annotated[Literal["counts", "normalized"], BeforeValidator(_either_spelling)] | None = _option(
        None, "input", "counts|normalized", "What the input holds. Normalised values are used as they are."
    )
    batch_key: str | None = _option(None, "input", "COLUMN", "The column of batches, or none.")
    guide_key: str | None = _option(None, "input", "COLUMN", "The column of guides, or none.")
    sample_key: str | None = _option(None, "input", "COLUMN", "The column of wells, donors or clones, or none.")
    gene_positions: PathText | None = _option(None, "input", "FILE", "A GTF, BED or table of where the genes are.")
    gene_sets: PathText | None = _option(None, "input", "FILE", "A GMT file, to name modules and programs from.")
    depth_key: str | None = _option(None, "input", "COLUMN", "The column of total counts per cell, or none.")
    covariates: Names = _option(
        (),
        "input",
        "A,B",
        "Further columns that the calibrated method adjusts for; none turns off those found by their names.",
    )
    genes_in: Literal["rows", "columns"] | None = _option(None, "input", "rows|columns", "A text table's layout.")
    encoding: str | None = _option(None, "input", "NAME", "The encoding of text files, such as cp1250.")
    decimal: Literal[".", ","] | None = _option(None, "input", ".|,", "The decimal mark of a text table.")

    subset: Conditions = _option(
        (),
        "genes and cells",
        "COLUMN=VALUE",
        "Screen only these cells. Repeat it to allow more values of a column, or to require another column too. "
        "COLUMN!=VALUE leaves cells out.",
    )
    min_detection: float | None = _option(
        None,
        "genes and cells",
        "SHARE",
        "The least share of controls in which a gene is detected: 1 for paper and 0.05 for calibrated.",
        ge=0,
        le=1,
    )
    genes: SomeNames | None = _option(None, "genes and cells", "A,B", "Only these genes take part.")
    targets: SomeNames | None = _option(None, "genes and cells", "A,B", "Only these genes are assessed.")
    strong_perturbations: PathText | None = _option(
        None, "genes and cells", "XLSX", "Keep only the perturbations that Replogle's table 2 shows to be strong."
    )
    strong_perturbations_sheet: str = _option(
        "TabB_K562_day6_summary_stat", "genes and cells", "SHEET", "The sheet of that table."
    )
    knockdown_quantile: float | None = _option(
        None,
        "genes and cells",
        "Q",
        "Keep a perturbed cell only if its target's count is at most this quantile of the controls'.",
        ge=0,
        le=1,
    )
    knockdown_cells_above: int | None = _option(
        None, "genes and cells", "N", "Keep only the genes knocked down in more than N cells.", ge=0
    )

    method: Literal["paper", "calibrated"] = _option(
        "calibrated", "statistics", "paper|calibrated", "The published method, or the one built for real counts."
    )
    model: Literal["additive", "location-scale"] = _option(
        "additive", "statistics", "additive|location-scale", "How noise enters the target."
    )
    regressor: Any = _option(
        None, "statistics", "xgboost|splines", "Replaces the method's regression; in Python also an estimator."
    )
    max_candidates: int | None = _option(
        None, "statistics", "N", "Search only a target's N most correlated genes for its blanket.", ge=1
    )
    programs: int | None = _option(
        None,
        "statistics",
        "N",
        "Calibrated: how many shared programs to allow for. By default they are counted from the data; 0 is none.",
        ge=0,
        le=50,
    )
    splits: int = _option(25, "statistics", "B", "How many times the controls are halved.", ge=1)
    alpha: float = _option(0.05, "statistics", "LEVEL", "The level of the global test.", gt=0, lt=1)
    alpha_tilde: float = _option(0.01, "statistics", "LEVEL", "The level of the tests per predictor.", gt=0, lt=1)
    seed: int = _option(0, "statistics", "S", "The source of all randomness.")
    null_check: bool = _option(True, "statistics", None, "Measure false alarms on shuffled controls.")
    table1: bool = _option(False, "statistics", None, "Also write table1.csv, laid out as the paper's Table 1.")

    workers: int | None = _option(
        None, "computing", "N", "Local worker processes; by default one per core, or as many as fit in memory.", ge=1
    )
    scheduler: PathText | None = _option(None, "computing", "ADDRESS", "A Dask scheduler's address or file.")
    cluster: PathText | None = _option(None, "computing", "NAME|FILE", "slurm, pbs, sge, lsf or a settings file.")
    dashboard: bool = _option(False, "computing", None, "Serve Dask's dashboard on this machine's loopback.")
    tls_ca_file: PathText | None = _option(None, "computing", "FILE", "The certificate authority of --scheduler.")
    tls_cert: PathText | None = _option(None, "computing", "FILE", "Your certificate for --scheduler.")
    tls_key: PathText | None = _option(None, "computing", "FILE", "That certificate's key.")

    @property
    def subset_conditions(self) -> list[tuple[str, str]]:
        """Each column and value of `subset`."""
        parts = [condition.partition("=") for condition in self.subset]
        return [(column.strip(), value.strip()) for column, _, value in parts]

    def as_json(self) -> dict[str, Any]:
        """The options as plain values; an estimator appears as its repr."""
        plain = self.model_dump(mode="json", exclude={"regressor"})
        return plain | {"regressor": self.regressor if isinstance(self.regressor, str | None) else repr(self.regressor)}


_Model = TypeVar("_Model", bound=BaseModel)


def validated(model: type[_Model], values: Mapping[str, Any], where: str = "", also: Iterable[str] = ()) -> _Model:
    """Build settings, or say in one sentence what is wrong. Keys may use hyphens or underscores."""
    try:
        return model(**{key.replace("-", "_"): value for key, value in values.items()})
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            raise InputError(f"Unknown option {key!r}{where}{suggestion(key, [*model.model_fields, *also])}.") from None
        if problem["type"] == "missing":
            raise InputError(f"The option {key!r} is missing{where}; add it.") from None
        message = problem["msg"].removeprefix("Value error, ")
        message = message[0].lower() + message[1:]
        raise InputError(
            f"The option {key.replace('_', '-')}{where} cannot be {problem['input']!r}: {message}."
        ) from None
