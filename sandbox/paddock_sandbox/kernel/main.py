import gc
import importlib
import os
import sys
from contextlib import suppress
from typing import NoReturn

from ..frames import Frame, encode
from .calls import Calls
from .channel import Channel
from .interpreter import Interpreter

_CHANNEL_FD = 3


def main(preload: list[str]) -> NoReturn:
    # Should Linux have to kill for memory after all, this process goes before the supervisor.
    with suppress(OSError), open("/proc/self/oom_score_adj", "w") as file:
        file.write("1000")
    channel = Channel(_CHANNEL_FD)
    interpreter = Interpreter(Calls(channel))
    for module in preload:
        try:
            importlib.import_module(module)
        except Exception as error:
            sys.exit(f"Could not preload {module}: {error}.")
    sys.argv = [""]
    # What has been imported is here to stay, so collections need not walk it.
    gc.freeze()
    # A thousand gathered calls keep some ten thousand objects alive, and at the default each is walked many times.
    gc.set_threshold(20_000)
    sys.path.insert(0, "")

    try:
        answer = encode({"type": "ready"})
        while True:
            # Between runs this thread alone reads, so a loop that code left running cannot take the next `start`.
            with channel.reading:
                channel.send(answer)
                start = _next_start(channel)
            code, epilogue = interpreter.run(start)
            answer = encode({"type": "done", "returnCode": code}, epilogue.encode(errors="backslashreplace"))
    finally:
        # The code has broken the kernel. An orderly exit would wait for its threads.
        os._exit(1)


def _next_start(channel: Channel) -> Frame:
    """Skips results that crossed the end of their run. Nothing follows `start` until the code makes a call."""
    while True:
        for frame in channel.receive(wait=True):
            if frame.header["type"] == "start":
                return frame
            if frame.header["type"] == "reap":
                _reap_children()


def _reap_children() -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
