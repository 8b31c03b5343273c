"""For each line of input, times that many `print(1)` in a Jupyter kernel, and prints the times in milliseconds."""

import sys
import time

from jupyter_client.manager import start_new_kernel

manager, client = start_new_kernel()


def execute():
    messages = []
    began = time.perf_counter()
    client.execute_interactive("print(1)", output_hook=messages.append)
    elapsed = time.perf_counter() - began
    assert "".join(message["content"].get("text", "") for message in messages) == "1\n"
    return elapsed * 1000


try:
    for line in sys.stdin:
        print([execute() for _ in range(int(line))], flush=True)
finally:
    manager.shutdown_kernel(now=True)
