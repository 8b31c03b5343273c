import io
import os
import sys
from contextlib import suppress

_NAMES = ("stdin", "stdout", "stderr")


class StandardStreams:
    """Gives each run working streams, whatever the last one closed or redirected."""

    def __init__(self) -> None:
        self._originals = [os.dup(fd) for fd in range(len(_NAMES))]
        self._streams = [_open(fd) for fd in range(len(_NAMES))]

    def restore(self) -> None:
        for fd, name in enumerate(_NAMES):
            os.dup2(self._originals[fd], fd)
            if not _is_usable(self._streams[fd]):
                self._streams[fd] = _open(fd)
            setattr(sys, name, self._streams[fd])
            setattr(sys, f"__{name}__", self._streams[fd])

    def flush(self) -> None:
        for stream in (sys.stdout, sys.stderr, *self._streams[1:]):
            with suppress(Exception):
                stream.flush()


def _open(fd: int) -> io.TextIOWrapper:
    """Buffered by line, so that what was printed before a crash is not lost with it."""
    return open(fd, "w" if fd else "r", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False)


def _is_usable(stream: io.TextIOWrapper) -> bool:
    try:
        return not stream.closed
    except ValueError:  # Its buffer was detached.
        return False
