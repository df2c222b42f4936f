"""Which gene-to-gene regressions in a Perturb-seq experiment can be read causally."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wellspec import pl
    from wellspec._api import screen
    from wellspec._results.evaluation import evaluate
    from wellspec._results.result import Result, load
    from wellspec._simulation.simulator import simulate
    from wellspec.errors import InputError, RunError

__version__ = "0.2.0"
__all__ = ["InputError", "Result", "RunError", "evaluate", "load", "pl", "screen", "simulate"]

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "InputError": "errors",
    "Result": "_results.result",
    "RunError": "errors",
    "evaluate": "_results.evaluation",
    "load": "_results.result",
    "screen": "_api",
    "simulate": "_simulation.simulator",
}


def __getattr__(name: str) -> Any:
    if name == "pl":
        return import_module(".pl", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'wellspec' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
