"""Decides when to submit again after a refusal, and when to give up."""

import math
import time
from collections.abc import Callable

from wellspec._compute.jobs.commands import Refusal
from wellspec.errors import RunError

# The pause doubles with each refusal in a row, between these bounds.
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 120
#: Until a job has been accepted, a refusal that is not known to pass is most likely a mistake in the settings.
_TRIES_OF_UNPROVEN_SETTINGS = 3
#: With no job in the queue, a run waits this long for one to be accepted. It outlasts a restart of the batch system.
_PATIENCE_SECONDS = 3600
#: At a submit limit the refusals never end, so they are mentioned seldom.
_NOTICE_EVERY_SECONDS = 600


class Backoff:
    """The refusals that one run has met. They never end a run that has a job queued or running."""

    def __init__(self, submit_command: str, say: Callable[[str], None]) -> None:
        self._submit_command = submit_command
        self._say = say
        self._settings_are_proven = False
        self._unexplained_refusals = 0
        self._pause_seconds: float = _FIRST_PAUSE_SECONDS
        self._next_try_at = -math.inf
        self._jobless_since: float | None = None
        self._quiet_until = -math.inf
        #: The answer to the latest submission, if that was refused.
        self.refusal: Refusal | None = None

    def may_submit(self) -> bool:
        """Is the pause over?"""
        return time.monotonic() >= self._next_try_at

    def accepted(self) -> None:
        """Note that a job was accepted."""
        self.refusal = None
        self._settings_are_proven = True
        self._pause_seconds = _FIRST_PAUSE_SECONDS
        self._jobless_since = None

    def refused(self, refusal: Refusal, has_jobs: bool) -> None:
        """Begin a pause, or raise if there is no point in trying again."""
        now = time.monotonic()
        self.refusal = refusal
        self._next_try_at = now + self._pause_seconds
        self._pause_seconds = min(2 * self._pause_seconds, _LONGEST_PAUSE_SECONDS)

        if not self._settings_are_proven and not refusal.is_passing:
            self._unexplained_refusals += 1
            if self._unexplained_refusals >= _TRIES_OF_UNPROVEN_SETTINGS:
                raise RunError(
                    f"{self._submit_command} refused the job ({refusal.message}); correct the --cluster settings."
                )
            return

        if not has_jobs:
            if self._jobless_since is None:
                self._jobless_since = now
            elif now - self._jobless_since > _PATIENCE_SECONDS:
                raise RunError(
                    f"{self._submit_command} has refused every job for {_PATIENCE_SECONDS / 60:.0f} minutes "
                    f"({refusal.message}); run the same command to resume once it takes jobs."
                )
        if now >= self._quiet_until:
            self._quiet_until = now + _NOTICE_EVERY_SECONDS
            self._say(f"{self._submit_command} refused a job ({refusal.message}); it will be tried again.")
