"""Prints the milliseconds that llm-sandbox takes to open a session and run print(1), at its fastest settings."""

import json
import sys
import time

from llm_sandbox import SandboxBackend, SandboxSession

session = SandboxSession(
    backend=SandboxBackend.KUBERNETES,
    pod_manifest=json.loads(sys.argv[1]),
    workdir="/tmp/sandbox",
    skip_environment_setup=True,
)
started = time.perf_counter()
with session:
    result = session.run("print(1)")
    elapsed = time.perf_counter() - started
assert result.stdout == "1\n", result
print(elapsed * 1000)
