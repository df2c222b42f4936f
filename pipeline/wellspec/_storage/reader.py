"""Opens a file so that a passing error repeats one read or write, however long the file is."""

import errno
import io
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from wellspec._storage.retry import retried


class _RetryingReader(io.RawIOBase):
    """After an error it opens the file again, since a stale handle stays stale."""

    _mode = "r"

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._file: io.FileIO | None = None
        self._position = 0
        retried(self._opened)

    def _opened(self) -> io.FileIO:
        if self._file is None:
            self._file = io.FileIO(self.name, self._mode)
        return self._file

    def _let_go(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
            self._file = None

    def _attempt(self, transfer: Callable[[io.FileIO], int | None]) -> int:
        """One try at a transfer from the present position."""
        try:
            file = self._opened()
            file.seek(self._position)
            count = transfer(file)
            if count is None:
                raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
            return count
        except OSError as error:
            self._let_go()
            error.filename = self.name
            raise

    def readinto(self, buffer: Any) -> int:
        count = retried(self._attempt, lambda file: file.readinto(buffer))
        self._position += count
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
        elif whence == os.SEEK_END:
            offset += retried(os.stat, self.name).st_size
        if offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), self.name)
        self._position = offset
        return offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._let_go()
        super().close()


class RetryingWriter(_RetryingReader):
    """A new file, which can be read back too."""

    _mode = "r+"

    def __init__(self, path: Path) -> None:
        retried(path.write_bytes, b"")
        super().__init__(path)

    def write(self, content: Any) -> int:
        def write_through(file: io.FileIO) -> int | None:
            count = file.write(content)
            # NFS reports a failed write at some later call, and repeating that one would leave a hole.
            os.fsync(file.fileno())
            return count

        count = retried(self._attempt, write_through)
        self._position += count
        return count

    def truncate(self, size: int | None = None) -> int:
        return retried(self._attempt, lambda file: file.truncate(size))

    def writable(self) -> bool:
        return True


def open_bytes(path: Path) -> io.BufferedReader:
    """Like `open(path, "rb")`."""
    return io.BufferedReader(_RetryingReader(path))
