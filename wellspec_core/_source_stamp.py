"""A hash of all the source that a module's kernels can be compiled from."""

import ast
import hashlib
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_OUR_FOLDER = Path(__file__).parent


def _file_of(module: str) -> Path | None:
    """None for what is not a loaded module of Python source."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file) if file and file.endswith(".py") else None


def _imported_by(module: str, source: bytes) -> list[str]:
    """The names that may be modules. Each name in `from package import name` may be one."""
    names = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            origin = resolve_name("." * statement.level + (statement.module or ""), sys.modules[module].__package__)
            names += [origin, *(f"{origin}.{alias.name}" for alias in statement.names)]
    return names


@cache
def source_stamp(module: str) -> str:
    """Of the module's file and of those that it imports, directly or not, from this package or its own folder."""
    own_file = _file_of(module)
    if own_file is None:
        raise OSError(f"{module} has no source file")

    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        file = _file_of(name)
        if name in sources or file is None:
            continue
        if file.is_relative_to(_OUR_FOLDER) or file.parent == own_file.parent:
            sources[name] = file.read_bytes()
            waiting += _imported_by(name, sources[name])
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
