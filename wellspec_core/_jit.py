"""The JIT policy: kernels are single-threaded, release the GIL and are cached wherever a folder allows it."""

import hashlib
import os
import pickle
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import intrinsic

from wellspec_core._source_stamp import source_stamp

# Reordered sums and fused multiply-adds let loops vectorise. Kernels that decide ties must not use them.
_APPROXIMATE = {"reassoc", "contract", "nsz", "nnan", "ninf", "arcp"}
_OWNER_ONLY = stat.S_IRWXU
_GROUP_AND_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_UNREADABLE = (OSError, EOFError, pickle.UnpicklingError)
_TAG_LENGTH = 16  # 64 bits tell a kernel's few variants apart, and keep file names short


class _KernelCache(FunctionCache):
    """A cache that many machines can share, and whose failure costs only the time to compile.

    Numba numbers a kernel's variants in one index, with no lock. Two processes that compile at once both take
    number 1, and the index of one can end up naming the machine code of the other. Here no variants share a file.

    Numba also looks only at the kernel's own file, though the machine code holds all that the kernel calls.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Taken on import, so that it describes the code in this process even after the files have been replaced.
        self._source_stamp = source_stamp(function.__module__)

    def _turn_to(self, signature: Any, codegen: Any) -> None:
        processor = codegen.magic_tuple()
        variant = repr((str(signature), processor, self._source_stamp, numba.__version__, llvmlite.__version__))
        tag = hashlib.sha256(variant.encode()).hexdigest()[:_TAG_LENGTH]
        name = f"{self._impl.filename_base}-{tag}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._source_stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            self._turn_to(sig, target_context.codegen())
            return super().load_overload(sig, target_context)
        except _UNREADABLE:
            with suppress(OSError):
                self.flush()  # Saving reads the index first, so a damaged one has to go.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_UNREADABLE):  # As when the home folder's quota is used up.
            self._turn_to(sig, data.codegen)
            super().save_overload(sig, data)


def _private_cache_folder() -> str:
    """A temporary folder that only this user can write: numba executes what it finds in its cache."""
    folder = os.path.join(tempfile.gettempdir(), f"wellspec-kernels-{os.getuid()}")
    os.makedirs(folder, mode=_OWNER_ONLY, exist_ok=True)
    status = os.lstat(folder)
    is_our_folder = status.st_uid == os.getuid() and stat.S_ISDIR(status.st_mode)
    if not is_our_folder or status.st_mode & _GROUP_AND_OTHERS:
        raise PermissionError(folder)
    return folder


def _cache_for(function: Callable[..., Any]) -> _KernelCache:
    try:
        return _KernelCache(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        config: Any = numba.config
        usual_folder = config.CACHE_DIR
        try:
            config.CACHE_DIR = _private_cache_folder()
            return _KernelCache(function)
        finally:
            config.CACHE_DIR = usual_folder


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    kernel: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(OSError, RuntimeError):  # With nowhere to write, every process compiles for itself.
        kernel._cache = _cache_for(function)  # What `cache=True` does, with numba's own class.
    return kernel


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Compile with IEEE arithmetic, so that distances equal NumPy's bit for bit."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Compile for SIMD, allowing rounding to differ from the written order."""
    return _compile(function, fastmath=_APPROXIMATE)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each caller, under the caller's arithmetic."""
    return numba.njit(inline="always", error_model="numpy")(function)


@intrinsic
def use_widest_vectors(_context: Any) -> Any:
    """Called in a kernel, it lets that kernel use all of AVX-512's registers. LLVM otherwise keeps to half of each."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        # llvmlite's own `add` refuses attributes that have a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.none(), generate
