"""The JIT policy: kernels are single-threaded, release the GIL and are cached wherever a folder allows it."""

import os
import stat
import tempfile
from collections.abc import Callable
from typing import Any

import numba

# Reordered sums and fused multiply-adds let loops vectorise. Kernels that decide ties must not use them.
_APPROXIMATE = {"reassoc", "contract", "nsz", "nnan", "ninf", "arcp"}
_OWNER_ONLY = stat.S_IRWXU
_GROUP_AND_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def _private_cache_folder() -> str:
    """A temporary folder that only this user can write: numba executes what it finds in its cache."""
    folder = os.path.join(tempfile.gettempdir(), f"wellspec-kernels-{os.getuid()}")
    os.makedirs(folder, mode=_OWNER_ONLY, exist_ok=True)
    status = os.lstat(folder)
    is_our_folder = status.st_uid == os.getuid() and stat.S_ISDIR(status.st_mode)
    if not is_our_folder or status.st_mode & _GROUP_AND_OTHERS:
        raise PermissionError(folder)
    return folder


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        config: Any = numba.config
        usual_folder = config.CACHE_DIR
        try:
            config.CACHE_DIR = _private_cache_folder()
            return numba.njit(cache=True, **options)(function)
        except (OSError, RuntimeError):
            return numba.njit(**options)(function)
        finally:
            config.CACHE_DIR = usual_folder


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Compile with IEEE arithmetic, so that distances equal NumPy's bit for bit."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Compile for SIMD, allowing rounding to differ from the written order."""
    return _compile(function, fastmath=_APPROXIMATE)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each caller, under the caller's arithmetic."""
    return numba.njit(inline="always", error_model="numpy")(function)
