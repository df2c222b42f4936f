"""Changes to the driver's own process that last only as long as its workers do."""

import os
import resource
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

#: The limits on open files to try, highest first. macOS reports no hard limit, but refuses more than the second.
OPEN_FILE_LIMITS = (65_536, 10_240)


@contextmanager
def main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no `__main__` guard."""
    main_globals = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {}
    for name in ("__file__", "__spec__"):
        if name in main_globals:
            hidden[name] = main_globals.pop(name)
    main_globals["__spec__"] = None
    try:
        yield
    finally:
        main_globals.update(hidden)


@contextmanager
def environment_restored() -> Iterator[None]:
    """Dask sets its workers' thread limits in the parent's environment and leaves them there."""
    original = dict(os.environ)
    try:
        yield
    finally:
        added_names = set(os.environ) - set(original)
        for name in added_names:
            del os.environ[name]
        os.environ.update(original)


@contextmanager
def signals_interrupt() -> Iterator[None]:
    """Treat SIGTERM and a closed terminal as Ctrl-C, so that workers and jobs are stopped."""
    redirected = []
    # Only the main thread may set a handler, and one that the user has set stays.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
                redirected.append(number)
    try:
        yield
    finally:
        for number in redirected:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def open_file_limit_raised() -> Iterator[int]:
    """Allow as many open files as the system will, and yield that number. Each worker takes several sockets."""
    original, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    if original == resource.RLIM_INFINITY:
        yield sys.maxsize
        return
    limit = original
    for wanted in OPEN_FILE_LIMITS:
        allowed = wanted if hard_limit == resource.RLIM_INFINITY else min(wanted, hard_limit)
        if allowed > limit:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard_limit))
                limit = allowed
    try:
        yield limit
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (original, hard_limit))
