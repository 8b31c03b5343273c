"""Runs one piece of code after another in a namespace that lasts."""

import ast
import asyncio
import builtins
import inspect
import json
import linecache
import os
import sys
from collections.abc import Awaitable
from contextlib import suppress
from types import ModuleType

from ..frames import Frame
from . import loop
from .calls import Calls
from .errors import InvalidToolInput, ToolError, ToolNotAllowed
from .interrupts import Interrupts
from .stdio import StandardStreams
from .tools import Toolbox
from .tracebacks import CODE_PREFIX, report

# How many runs keep their source, for tracebacks through the functions that they defined.
_KEPT_SOURCES = 1000


class Interpreter:
    def __init__(self, calls: Calls) -> None:
        # A real `__main__`, so that pickle and multiprocessing find what the code defines.
        main = sys.modules["__main__"] = ModuleType("__main__")
        self._namespace = vars(main)
        self._namespace.update(__builtins__=builtins, asyncio=asyncio, json=json)
        vars(builtins).update({each.__name__: each for each in (ToolError, InvalidToolInput, ToolNotAllowed)})
        self._calls = calls
        self._toolbox = Toolbox(calls, self._namespace)
        self._loop = loop.install(on_dry=calls.flush)
        self._streams = StandardStreams()
        self._interrupts = Interrupts()
        self._pid = os.getpid()
        self._workspace = self._cwd = os.getcwd()
        self._serial = 0

    def run(self, start: Frame) -> tuple[int, str]:
        """Returns the return code, and the text that ends stderr."""
        self._prepare(start)
        try:
            self._interrupts.arm()
            error = self._execute(str(start.body, "utf-8-sig", "replace"))
            self._interrupts.armed = False
        except BaseException as escaped:
            self._interrupts.armed = False
            error = escaped
        self._exit_if_forked(error)
        code, epilogue = report(error)
        warnings = self._clean_up(failed=error is not None)
        return code, warnings + epilogue

    def _prepare(self, start: Frame) -> None:
        self._streams.restore()
        asyncio.set_event_loop(self._loop)
        # By name, because $OUTPUT_DIR is a new folder for each run.
        for folder in (self._cwd, self._workspace):
            with suppress(OSError):
                os.chdir(folder)
                break
        self._toolbox.define(start.header["functions"], start.header["forbidden"])
        self._calls.begin_run(start.header["limits"]["payloadBytes"])

    def _execute(self, source: str) -> BaseException | None:
        self._serial += 1
        filename = f"{CODE_PREFIX}{self._serial}>"
        lines = source.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        linecache.cache[filename] = (len(source), None, [f"{line}\n" for line in lines], filename)
        linecache.cache.pop(f"{CODE_PREFIX}{self._serial - _KEPT_SOURCES}>", None)
        code = compile(source, filename, "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
        result = eval(code, self._namespace)
        if not code.co_flags & inspect.CO_COROUTINE:
            return None
        error: BaseException | None = self._loop.run_until_complete(self._await(result))
        return error

    async def _await(self, code: Awaitable[object]) -> BaseException | None:
        error = None
        try:
            await code
        except BaseException as raised:
            error = raised
        self._exit_if_forked(error)
        return error

    def _exit_if_forked(self, error: BaseException | None) -> None:
        """A forked child that reaches the end of the code ends there, as it would in a script."""
        if os.getpid() != self._pid:
            code, epilogue = report(error)
            self._streams.flush()
            with suppress(OSError):
                os.write(2, epilogue.encode(errors="backslashreplace"))
            os._exit(code)

    def _clean_up(self, failed: bool) -> str:
        unanswered = self._calls.end_run()
        warnings = ""
        # A task may raise anything while it is cancelled, SystemExit included.
        with suppress(BaseException):
            cancelled = self._loop.cancel_tasks(asyncio.all_tasks(self._loop))
            if cancelled and not failed:
                tasks = "1 task was" if cancelled == 1 else f"{cancelled} tasks were"
                warnings += f"{tasks} cancelled, unfinished, when the code ended. Await a task to let it finish.\n"
        warnings += self._toolbox.discard_unawaited()
        for future in unanswered:
            if not future.done():
                with suppress(RuntimeError):  # Its loop is closed.
                    future.get_loop().call_soon_threadsafe(future.cancel)
        self._streams.flush()
        with suppress(OSError):
            self._cwd = os.getcwd()
        return warnings
