"""Event loops that say when they run dry, and that can be run from inside one another.

Models mix top-level `await`, `asyncio.run` and `run_until_complete` freely, and asyncio refuses most mixtures.
"""

import asyncio
import os
import selectors
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any, TypeVar
from weakref import WeakSet

T = TypeVar("T")

# Code that polls with `await asyncio.sleep(0)` never lets its loop run dry, yet waits for its calls.
_MAX_BUSY_TURNS = 1000
_CLEANUP_SECONDS = 1.0


class _Selector(selectors.PollSelector):
    """Uses poll, as a forked child would share an epoll instance with the kernel."""

    def __init__(self, on_dry: Callable[[], None]) -> None:
        super().__init__()
        self._on_dry = on_dry
        self._busy_turns = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout == 0 and self._busy_turns < _MAX_BUSY_TURNS:
            self._busy_turns += 1
            # Descriptors can wait for a few turns, which saves a system call on every tool call.
            if self._busy_turns % 4:
                return []
        else:
            self._busy_turns = 0
            self._on_dry()
        return super().select(timeout)


class Loop(asyncio.SelectorEventLoop):
    _ready: "list[asyncio.Handle]"
    _thread_id: int | None
    _run_once: Callable[[], None]

    def __init__(self, on_dry: Callable[[], None]) -> None:
        super().__init__(_Selector(on_dry))
        self._abandoned: WeakSet[asyncio.Task[Any]] = WeakSet()

    def run_until_complete(self, future: Any) -> Any:
        with _outer_loop_suspended():
            if self._thread_id != get_ident():
                return super().run_until_complete(future)
            return self._run_nested(asyncio.ensure_future(future, loop=self))

    def cancel_tasks(self, tasks: "set[asyncio.Task[Any]]") -> int:
        """Gives the tasks a moment to clean up, and for good leaves those that will not. Returns how many it tried."""
        tasks = {task for task in tasks if task not in self._abandoned}
        if tasks:
            self._abandoned.update(tasks)
            for task in tasks:
                task.cancel()
            self.run_until_complete(asyncio.wait(tasks, timeout=_CLEANUP_SECONDS))
        return len(tasks)

    def _run_nested(self, future: "asyncio.Future[T]") -> T:
        # The turn that is under way has counted the ready callbacks, and will take as many whatever happens here.
        counted = len(self._ready)
        future.add_done_callback(_do_nothing)
        asyncio._set_running_loop(self)
        try:
            while not future.done():
                self._run_once()
        finally:
            for _ in range(counted):
                self.call_soon(_do_nothing)
        return future.result()


class MainLoop(Loop):
    """It outlives every run, so that locks and queues kept in variables go on working."""

    def close(self) -> None:
        """Scripts close their loop when they are done, and the next run needs it."""


def install(on_dry: Callable[[], None]) -> MainLoop:
    main_loop, standard_run = MainLoop(on_dry), asyncio.run
    home = (os.getpid(), get_ident())

    def new_event_loop() -> Loop:
        return Loop(on_dry)

    def run(main: Coroutine[Any, Any, T], **options: Any) -> T:
        """Runs the coroutine and returns its result, whether or not an event loop is running."""
        loop = asyncio._get_running_loop() or (main_loop if (os.getpid(), get_ident()) == home else None)
        if not isinstance(loop, Loop) or not asyncio.iscoroutine(main):
            return standard_run(main, **options)
        nested = loop.is_running()
        task = loop.create_task(main)
        try:
            result: T = loop.run_until_complete(task)
        finally:
            # Inside a running loop, new tasks may belong to others. They get until the end of the run.
            unfinished = asyncio.all_tasks(loop)
            loop.cancel_tasks(unfinished & {task} if nested else unfinished)
        return result

    for module in (asyncio, asyncio.events):
        vars(module)["new_event_loop"] = new_event_loop
    vars(asyncio)["run"] = run
    return main_loop


@contextmanager
def _outer_loop_suspended() -> Iterator[None]:
    outer = asyncio._get_running_loop()
    task = asyncio.current_task(outer) if outer else None
    if outer and task:
        asyncio._leave_task(outer, task)
    asyncio._set_running_loop(None)
    try:
        yield
    finally:
        asyncio._set_running_loop(outer)
        if outer and task:
            asyncio._enter_task(outer, task)


def _do_nothing(*_: object) -> None:
    pass
