"""The commit that this code comes from. It imports nothing of wellspec, since the build runs it too."""

import subprocess
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
#: The build writes it into the package.
COMMIT_FILE = "COMMIT"
_PATIENCE_SECONDS = 10


def _git(checkout: Path, *arguments: str) -> str:
    done = subprocess.run(
        ["git", "--no-optional-locks", "-C", checkout, *arguments],
        capture_output=True,
        text=True,
        check=True,
        timeout=_PATIENCE_SECONDS,
    )
    return done.stdout.strip()


def known_commit() -> str | None:
    """With "-modified" after it if the source differs from that commit. None where neither the build nor git says."""
    checkout = _PACKAGE.parents[1]
    try:
        if (_PACKAGE / COMMIT_FILE).is_file():
            return (_PACKAGE / COMMIT_FILE).read_text().strip()
        # An install may lie inside the user's own repository, whose commit is not ours.
        if _PACKAGE.parent.name != "pipeline" or not (checkout / ".git").exists():
            return None
        commit = _git(checkout, "rev-parse", "HEAD")
        changes = _git(checkout, "status", "--porcelain", "--", "pipeline", "wellspec_core")
    except (OSError, subprocess.SubprocessError):
        return None
    return f"{commit}-modified" if changes else commit
