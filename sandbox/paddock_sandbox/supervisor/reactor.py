"""The event loop. Plain epoll: asyncio would double the supervisor's memory and its share of a call's latency."""

import select
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

Callback = Callable[[], None]

_NEVER = float("inf")
_LONGEST_SLEEP = 3600.0


class Reactor:
    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._readers: dict[int, Callback] = {}
        self._writers: dict[int, Callback] = {}
        self._timers: dict[Callback, float] = {}
        # No timer is due before this. Cancelling one leaves it early, which costs one idle turn.
        self._earliest = _NEVER

    def watch(self, fd: int, on_readable: Callback) -> None:
        """The callback may find nothing to read: a descriptor can be closed and reused within one turn."""
        self._readers[fd] = on_readable
        self._epoll.register(fd, select.EPOLLIN)

    def watch_writable(self, fd: int, on_writable: Callback | None) -> None:
        if on_writable:
            self._writers[fd] = on_writable
        else:
            del self._writers[fd]
        self._epoll.modify(fd, select.EPOLLIN | (select.EPOLLOUT if on_writable else 0))

    def unwatch(self, fd: int) -> None:
        del self._readers[fd]
        self._writers.pop(fd, None)
        self._epoll.unregister(fd)

    def schedule(self, callback: Callback, delay: float) -> None:
        """A callback has at most one timer: this moves it."""
        due = self._timers[callback] = monotonic() + delay
        self._earliest = min(self._earliest, due)

    def schedule_by(self, callback: Callback, delay: float) -> None:
        """As `schedule`, but it leaves an earlier timer alone."""
        if monotonic() + delay < self._timers.get(callback, _NEVER):
            self.schedule(callback, delay)

    def cancel(self, callback: Callback) -> None:
        self._timers.pop(callback, None)

    def run(self) -> NoReturn:
        while True:
            timeout = self._earliest - monotonic()
            if timeout <= 0:
                self._fire_timers()
                timeout = max(self._earliest - monotonic(), 0)
            for fd, events in self._epoll.poll(min(timeout, _LONGEST_SLEEP), 32):
                if events & select.EPOLLOUT and (writer := self._writers.get(fd)):
                    writer()
                if events != select.EPOLLOUT and (reader := self._readers.get(fd)):
                    reader()

    def _fire_timers(self) -> None:
        now = monotonic()
        for callback in list(self._timers):
            if self._timers.get(callback, _NEVER) <= now:
                del self._timers[callback]
                callback()
        self._earliest = min(self._timers.values(), default=_NEVER)
