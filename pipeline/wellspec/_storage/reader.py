"""Opens a file so that a passing error repeats one read, however long the file is."""

import errno
import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from wellspec._storage.retry import retried


class _RetryingReader(io.RawIOBase):
    """After an error it opens the file again, since a stale handle stays stale."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._file: io.FileIO | None = None
        self._position = 0
        retried(self._opened)

    def _opened(self) -> io.FileIO:
        if self._file is None:
            self._file = io.FileIO(self.name)
        return self._file

    def _let_go(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
            self._file = None

    def _read_once(self, buffer: Any) -> int:
        try:
            file = self._opened()
            file.seek(self._position)
            count = file.readinto(buffer)
            if count is None:
                raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
            return count
        except OSError as error:
            self._let_go()
            error.filename = self.name
            raise

    def readinto(self, buffer: Any) -> int:
        count = retried(self._read_once, buffer)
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


def open_bytes(path: Path) -> io.BufferedReader:
    """Like `open(path, "rb")`."""
    return io.BufferedReader(_RetryingReader(path))
