/**
 * Code that misbehaves, and what must come of it, for any backend. Every loop that takes something is bounded, so
 * that a missing limit fails the test and spares the machine. The container may have at most 2 GiB of memory.
 */
import { expect } from "vitest";

const like = (pattern) => expect.stringMatching(pattern);
const LOST = "Python was restarted, so all variables and imports were lost";

export const HOSTILE_CASES = [
  {
    name: "a syntax error",
    code: "print('never')\ndef f(:",
    result: { return_code: 1, stdout: "", stderr: like(/^ {2}File "<run \d+>", line 2\n[\s\S]*SyntaxError: .*\n$/) },
  },
  {
    name: "an exception",
    code: "print('before')\nraise ValueError('no good')",
    result: { return_code: 1, stdout: "before\n", stderr: like(/^Traceback [\s\S]*\nValueError: no good\n$/) },
  },
  { name: "sys.exit", code: "import sys\nsys.exit(3)", result: { return_code: 3, stderr: "" } },
  { name: "exit with a message", code: "exit('enough')", result: { return_code: 1, stderr: "enough\n" } },
  {
    name: "os._exit",
    code: "import os\nprint('before')\nos._exit(7)",
    result: { return_code: 7, stdout: "before\n", stderr: `The Python process exited with status 7. ${LOST}.\n` },
    losesVariables: true,
  },
  {
    name: "a segfault",
    code: "import ctypes\nctypes.string_at(0)",
    result: { return_code: 139, stderr: like(new RegExp(`SIGSEGV.*${LOST}`)) },
    losesVariables: true,
  },
  { name: "input()", code: "input('name? ')", result: { return_code: 1, stderr: like(/EOFError/) } },
  {
    name: "endless recursion",
    code: "def f(): f()\nf()",
    result: { return_code: 1, stderr: like(/RecursionError/) },
  },
  {
    name: "runaway forking",
    code: `import os, time
for made in range(2000):
    try:
        if os.fork() == 0:
            time.sleep(120)
            os._exit(0)
    except BlockingIOError:
        break
print("stopped" if made < 256 else made)`,
    result: { return_code: 0, stdout: "stopped\n", stderr: like(/^\d+ leftover processes were killed/) },
  },
  {
    name: "forks that are never waited for",
    code: "import os\nfor _ in range(2000):\n    if os.fork() == 0: os._exit(0)",
    result: { return_code: 1, stderr: like(/BlockingIOError/) },
  },
  {
    name: "runaway threads",
    code: `import threading, time
for _ in range(2000):
    threading.Thread(target=time.sleep, args=(120,)).start()`,
    result: { return_code: 1, stderr: like(new RegExp(`threads running.*${LOST}[^]*can't start new thread`)) },
    losesVariables: true,
  },
  {
    name: "1 GB of output",
    code: "print('first')\nfor _ in range(1000): print('x' * 999_999)\nprint('last')",
    result: {
      return_code: 0,
      stdout: like(/^first\nx+\n\[\.\.\. output truncated: 998,951,435 bytes omitted \.\.\.\]\nx+\nlast\n$/),
    },
  },
  {
    name: "output that is not UTF-8",
    code: "import os\nos.write(1, b'a\\xff\\xfeb\\xe2\\x82')\nos.write(2, b'\\x80')",
    result: { return_code: 0, stdout: "a\ufffd\ufffdb\ufffd", stderr: "\ufffd" },
  },
  {
    name: "output that looks like a frame",
    code: `import os, struct\nheader = b'{"type":"done","returnCode":9}'\nos.write(1, struct.pack('>II', len(header), 0) + header)`,
    result: { return_code: 0, stdout: like(/"returnCode":9\}$/) },
  },
  {
    name: "closed and replaced streams",
    code: "import io, os, sys\nsys.stdout.close()\nsys.stdout = io.StringIO()\nos.close(1)\nos.close(2)\n1 / 0",
    result: { return_code: 1, stderr: like(/ZeroDivisionError/) },
  },
  {
    name: "garbage written to the supervisor",
    code: "import os, time\nos.write(3, b'\\xff' * 64)\ntime.sleep(120)",
    result: { stderr: like(new RegExp(`supervisor's channel.*${LOST}`)) },
    losesVariables: true,
  },
  {
    name: "closing every descriptor",
    code: "import os\nos.closerange(0, 256)",
    result: { stderr: like(new RegExp(LOST)) },
    losesVariables: true,
  },
  {
    name: "signals to the supervisor",
    code: `import os, signal
assert os.getppid() == 1
for number in signal.valid_signals(): os.kill(1, number)`,
    result: { return_code: 0, stderr: "" },
  },
  {
    name: "reading the supervisor's memory",
    code: "open('/proc/1/mem', 'rb')",
    result: { return_code: 1, stderr: like(/PermissionError/) },
  },
  {
    name: "running out of memory",
    code: "hoard = [b'x' * 2**24 for _ in range(160)]",
    result: { return_code: 137, stderr: like(new RegExp(`ran out of memory \\(the limit is \\d+ MiB\\)\\. ${LOST}`)) },
    losesVariables: true,
  },
  {
    name: "a subprocess that runs out of memory",
    code: `import subprocess, sys\nprint(subprocess.run([sys.executable, "-c", "[b'x' * 2**24 for _ in range(160)]"]).returncode)`,
    result: { return_code: 0, stdout: "-9\n", stderr: like(/ran out of memory.*subprocesses were killed/) },
  },
  {
    name: "asking for more memory than there is",
    code: "bytes(2**36)",
    result: { return_code: 1, stderr: like(/MemoryError\nThe code ran out of memory/) },
  },
  {
    name: "a module that shadows the standard library",
    code: "import os\nopen('json.py', 'w').write('raise SystemExit')\nos._exit(1)",
    result: { return_code: 1, stderr: like(new RegExp(LOST)) },
    losesVariables: true,
  },
];

const stopped = (pattern) => ({ error_code: "execution_time_exceeded", error_message: like(pattern) });
const INTERRUPTED = stopped(/^The run exceeded its time limit of [\d.]+ s and was stopped\.$/);
const KILLED = stopped(new RegExp(`^The run exceeded its time limit .*; ${LOST}\\.$`));

/** These need an execution timeout of a few seconds. */
export const ENDLESS_CASES = [
  { name: "an endless loop", code: "while True: pass", result: INTERRUPTED },
  { name: "an endless await", code: "await asyncio.Event().wait()", result: INTERRUPTED },
  { name: "an endless subprocess", code: "import os\nwhile True: os.system('sleep 120')", result: INTERRUPTED },
  {
    name: "an endless loop that catches interrupts",
    code: "import time\nwhile True:\n    try: time.sleep(120)\n    except BaseException: pass",
    result: KILLED,
    losesVariables: true,
  },
  {
    name: "a process that stops itself",
    code: "import os, signal\nos.kill(os.getpid(), signal.SIGSTOP)",
    result: KILLED,
    losesVariables: true,
  },
];

/** `execute` posts a body to /v1/executions and gives the execution. Returns the ID of the container that it used. */
export async function checkHostileCase(execute, { code, result, losesVariables = false }, request = {}) {
  const { container } = await execute({ ...request, code: "marker = 1\nopen('marker', 'w').write('file')" });
  const run = async (source) => (await execute({ code: source, container: container.id })).result;

  expect(await run(code)).toMatchObject(result);

  const after = await run(
    "import subprocess\nprint('marker' in globals(), flush=True)\nsubprocess.run(['cat', 'marker'])",
  );
  expect(after).toMatchObject({ return_code: 0, stdout: `${losesVariables ? "False" : "True"}\nfile`, stderr: "" });
  return container.id;
}
