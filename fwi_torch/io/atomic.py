"""Writing a file so that a kill or a full disk never leaves half of it."""

from __future__ import annotations

import errno
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # on the disk, in the user's quota, and in one file


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in NO_ROOM


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block ends without an error. Creates missing folders.

    A write that fails raises an `OSError` that names `path`, whichever library made it.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, because a rename is atomic only within one file system. Its name may be the longest allowed.
    temporary = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        raw = _DeferredFailure(temporary, "x+")
        try:
            with io.BufferedRandom(raw) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        finally:
            if raw.failure is not None:  # it is also the cause of whatever went wrong after it
                raise raw.failure
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is not None and error.filename in (None, temporary, str(temporary)):
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


class _DeferredFailure(io.FileIO):
    """A file that keeps its first failure to write for later, and drops all that follows.

    PyTorch and HDF5 write from C++ and C. They would replace the error by one of their own, and fail again in closing.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        if self.failure is None:
            try:
                return super().write(data)
            except OSError as error:
                self.failure = error
        self.seek(size := memoryview(data).nbytes, os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        if self.failure is None:
            try:
                return super().truncate(size)
            except OSError as error:
                self.failure = error
        return self.tell() if size is None else size
