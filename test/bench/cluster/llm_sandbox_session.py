"""Prints the milliseconds that llm-sandbox takes to open a session and run print(1), at its fastest settings."""

import json
import sys
import time

from llm_sandbox import SandboxBackend, SandboxSession

manifest = json.loads(sys.argv[1])
session = SandboxSession(
    backend=SandboxBackend.KUBERNETES,
    kube_namespace=manifest["metadata"]["namespace"],
    pod_manifest=manifest,
    workdir="/tmp/sandbox",
    skip_environment_setup=True,
)
started = time.perf_counter()
with session:
    result = session.run("print(1)")
    elapsed = time.perf_counter() - started
assert result.stdout == "1\n", result
print(elapsed * 1000)
