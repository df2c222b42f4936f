"""What runs on a worker. A task gets a batch of items, stores its results itself, and returns only its failures."""

import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from wellspec._compute.worker_check import Requirements, check_memory, check_worker
from wellspec._storage.nodes import DamagedCache, Records
from wellspec.errors import InputError, RunError, one_line
from wellspec_core.unstable import MissingOpenMP

_Record = TypeVar("_Record")


@dataclass(frozen=True)
class ItemFailure:
    """Why one item was not computed."""

    reason: str
    worker_died: bool = False
    traceback: str | None = None


Failures = dict[int, ItemFailure]
Task = Callable[[list[int]], Failures]


@dataclass(frozen=True)
class TaskOutcome:
    """What a worker says of a batch: the items that failed, or the error that ends the stage."""

    failures: Failures
    fatal_error: Exception | None = None


def compute_records(records: Records[_Record], compute: Callable[[int], _Record], items: list[int]) -> Failures:
    """Store a record for each item. One item's error does not stop the others."""
    record_by_item = {}
    failures = {}
    for item in items:
        try:
            record_by_item[item] = compute(item)
        except (DamagedCache, InputError, OSError):
            raise  # These are faults of the run, not of the item.
        except MissingOpenMP as error:
            raise RunError(str(error)) from None
        except Exception as error:
            failures[item] = ItemFailure(one_line(error), traceback=traceback.format_exc())
    records.write(record_by_item)
    return failures


def compute_pieces(compute: Callable[[list[int]], None], pieces: list[int]) -> Failures:
    """Write pieces of a matrix. None may be left out, so an error is not caught."""
    compute(pieces)
    return {}


@lru_cache(maxsize=1)
def _thread_pools(_module_count: int) -> ThreadpoolController:
    """Looking for the numerical libraries takes longer than a small task, so it is done again only after an import."""
    return ThreadpoolController()


def run_on_worker(task: Task, items: list[int], requirements: Requirements) -> TaskOutcome:
    """Run a task. Expected errors are returned, not raised, so that the worker logs no traceback for them."""
    try:
        # Checked for every task, since workers may join at any time.
        check_worker(requirements.store, requirements.version)
        check_memory(requirements)
        # One thread, on a user's own workers too: it avoids oversubscription and keeps sums in one order.
        with _thread_pools(len(sys.modules)).limit(limits=1):
            return TaskOutcome(failures=task(items))
    except (DamagedCache, InputError, RunError, OSError) as error:
        return TaskOutcome(failures={}, fatal_error=error)
    except MemoryError as error:
        failure = ItemFailure(one_line(error), traceback=traceback.format_exc())
        return TaskOutcome(failures=dict.fromkeys(items, failure))
