/** The supervisor's side of src/protocol/link.ts. */
import { createHmac } from "node:crypto";
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from "vitest";
import { tokenHash } from "../../src/containers/token.ts";
import { callsOf, dial, newSandbox, startBackend } from "./raw-link.ts";

let backend;
let sandbox;
let link;
beforeAll(async () => {
  backend = await startBackend({ warm: 1 });
});
beforeEach(async () => {
  sandbox = await newSandbox(backend);
  link = await sandbox.open();
});
afterEach(() => backend.remove(sandbox.id));
afterAll(() => backend?.close());

async function pause(code, options = {}) {
  const run = link.start(code, options);
  expect(await link.next()).toMatchObject({ type: "waiting" });
  expect(await link.ask({ type: "release", received: 1 }, "note")).toMatchObject({ type: "released" });
  return run;
}

async function untilFinished(run) {
  await expect
    .poll(async () => {
      const { finished } = await link.ask({ type: "attach", run });
      await link.ask({ type: "release", received: 0 });
      return finished;
    })
    .toBe(true);
}

async function resume(run, on = link, stream = false) {
  const attached = await on.ask({ type: "attach", run });
  on.send({ type: "resume", stream });
  return attached;
}

describe("the handshake", () => {
  const HELLO = { type: "hello", version: 1, nonce: "abc" };

  test("proves the sandbox, and turns away a wrong token", async () => {
    const stranger = await dial(sandbox.endpoint.address);
    const proof = createHmac("sha256", tokenHash(sandbox.endpoint.token)).update("abc").digest("hex");
    expect(await stranger.ask(HELLO)).toMatchObject({ proof });
    stranger.send({ type: "login", token: tokenHash(sandbox.endpoint.token) });
    stranger.start("print(1)");
    await expect(stranger.next()).rejects.toThrow("closed");
  });

  test.each([
    ["another frame", { type: "attach", run: "x" }],
    ["another version", { ...HELLO, version: 2 }],
    ["a large frame", { ...HELLO, nonce: "x".repeat(2000) }],
  ])("ends at %s", async (_, frame) => {
    await expect((await dial(sandbox.endpoint.address)).ask(frame)).rejects.toThrow("closed");
  });

  test("silent strangers make way for a relay", async () => {
    const strangers = [];
    for (let i = 0; i < 70; i++) strangers.push(await dial(sandbox.endpoint.address));
    expect((await (await sandbox.open()).run("print(1)")).stdout).toBe("1\n");
    await expect.poll(() => strangers[0].socket.destroyed, { timeout: 8000 }).toBe(true);
  });

  test("a malformed frame closes its link alone", async () => {
    await expect((await sandbox.open()).ask({ type: "start", run: "x" })).rejects.toThrow("closed");
    expect((await link.run("print(1)")).stdout).toBe("1\n");
  });
});

describe("waiting frames", () => {
  test("hold all calls that were made together, however deep in tasks", async () => {
    link.start(`async def later(n):
    for _ in range(n * 20): await asyncio.sleep(0)
    return await echo(n)
await asyncio.gather(*map(later, range(3)))`);
    const frame = await link.next();
    expect(callsOf(frame)).toEqual([0, 1, 2].map((n) => ({ call: n + 1, tool: "echo", input: `{"value":${n}}` })));
    link.answer([2, "x"]);
    expect(await link.next()).toMatchObject({ calls: [], dropped: [], open: 2 });
  });

  test("carry big integers and any text unchanged", async () => {
    link.start("await echo([2**64 + 1, 'é😀'])");
    expect(callsOf(await link.next())[0].input).toBe('{"value":[18446744073709551617,"é😀"]}');
  });

  test("tell of a cancelled call, whose late result is ignored", async () => {
    link.start("try: await asyncio.wait_for(echo(1), 0.3)\nexcept TimeoutError: print(await echo({}))");
    await link.next();
    expect(await link.next()).toMatchObject({ calls: [[2, "echo", 2]], dropped: [1], open: 1 });
    link.answer([1, "late"], [2, "wanted"]);
    expect((await link.finish()).stdout).toBe("wanted\n");
  });

  test.each([
    ["many calls", "range(12_000)", 12_000],
    ["large calls", "['x' * 30_000_000] * 3", 3],
  ])("are split for %s, each with the true total", async (_, values, total) => {
    link.start(`await asyncio.gather(*map(echo, ${values}))`);
    const frames = [];
    while (frames.flatMap(({ calls }) => calls).length < total) frames.push(await link.next());
    expect(frames.length).toBeGreaterThan(1);
    expect(new Set(frames.map(({ open }) => open))).toEqual(new Set([total]));
  });

  test("report a call to a forbidden tool, however it is called", async () => {
    link.start("await secret(1, 2)", { forbidden: [{ tool: "secret", alias: "secret" }] });
    expect(callsOf(await link.next())[0].tool).toBe("secret");
    link.answer([1, "secret is not for code", "tool_not_allowed"]);
    expect((await link.finish()).stderr).toMatch(/\nToolNotAllowed: tool_not_allowed: secret is not for code\n$/);
  });

  test("that the kernel forges badly never reach the relay", async () => {
    const { before, stderr } = await link.run(`import os, struct, time
header = b'{"type":"waiting","calls":[[1,"echo",99]],"dropped":[],"open":1}'
os.write(3, struct.pack(">II", len(header), 0) + header)
time.sleep(40)`);
    expect([before, stderr]).toEqual([[], expect.stringContaining("malformed")]);
  });
});

describe("a released run", () => {
  test("goes on through another link, which gets its note", async () => {
    const run = await pause("print(await echo({}))");
    link.close();
    const other = await sandbox.open();
    expect(await resume(run, other)).toMatchObject({ finished: false, body: Buffer.from("note") });
    other.answer([1, "answer"]);
    expect(await other.finish()).toMatchObject({ stdout: "answer\n", before: [] });
  });

  test("sends again just the frames that the relay did not act on", async () => {
    const run = link.start("await echo(1)\nawait echo(2)\nawait echo(3)");
    for (const call of [1, 2]) {
      await link.next();
      link.answer([call, ""]);
    }
    await link.next();
    await link.ask({ type: "release", received: 2 }, "note");
    await link.ask({ type: "attach", run });
    await link.ask({ type: "release", received: 0 });
    expect(String((await resume(run)).body)).toBe("note");
    expect((await link.finish()).before.flatMap(callsOf).map(({ call }) => call)).toEqual([3]);
  });

  test("streams its output once, across the pause", async () => {
    const run = link.start("print('é')\nawait echo(1)\nprint('b')", { stream: true });
    const frames = [await link.next()];
    while (frames.at(-1).type !== "waiting") frames.push(await link.next());
    link.send({ type: "release", received: 1 });
    while (frames.at(-1).type !== "released") frames.push(await link.next());
    await resume(run, link, true);
    link.answer([1, ""]);
    const { before, stdout } = await link.finish();
    const output = (some) => some.flatMap(({ type, body }) => (type === "output" ? String(body) : [])).join("");
    expect([output(frames), output(before), stdout]).toEqual(["é\n", "b\n", "é\nb\n"]);
  });

  test("makes a new run wait its turn, unless that one replaces it", async () => {
    const run = await pause("kept = 1\nawait echo(1)");
    link.start("print(2)");
    expect(await link.next()).toMatchObject({ type: "refused", reason: "busy" });
    expect((await link.run("print(kept)", { replace: true })).stdout).toBe("1\n");
    await resume(run);
    expect(await link.finish()).toMatchObject({
      ending: "cancelled",
      stderr: expect.stringMatching(/replaced it\.\n$/),
    });
  });

  test("can be cancelled straight after attach", async () => {
    await link.ask({ type: "attach", run: await pause("await echo(1)") });
    expect(await link.ask({ type: "cancel" })).toMatchObject({ type: "done", ending: "cancelled" });
  });

  test("outlives a link that attached and never drove it", async () => {
    const run = await pause("print(await echo({}))");
    const other = await sandbox.open();
    await other.ask({ type: "attach", run });
    other.close();
    await resume(run);
    link.answer([1, "fine"]);
    expect(await link.finish()).toMatchObject({ ending: "exited", stdout: "fine\n" });
  });
});

describe("a driven run", () => {
  test("is cancelled when its link is lost, and keeps its variables", async () => {
    const run = link.start("kept = 1\nawait echo(1)");
    await link.next();
    link.close();
    const other = await sandbox.open();
    expect(await resume(run, other)).toMatchObject({ finished: true });
    expect((await other.finish()).ending).toBe("cancelled");
    expect((await other.run("print(kept)")).stdout).toBe("1\n");
  });

  test("is not replaced, and an attach waits until it is let go", async () => {
    const run = link.start("await echo(1)");
    await link.next();
    const other = await sandbox.open();
    other.start("print(2)", { replace: true });
    expect(await other.next()).toMatchObject({ reason: "busy" });
    const attached = other.ask({ type: "attach", run });
    await (await sandbox.open()).ask({ type: "attach", run: "unknown" });
    await link.ask({ type: "release", received: 1 }, "later");
    expect(String((await attached).body)).toBe("later");
  });

  test("is not disturbed by what other links do with a finished one", async () => {
    const { run: finished } = await link.run("print('old')");
    link.start("print(await echo({}))");
    await link.next();
    const other = await sandbox.open();
    await other.ask({ type: "attach", run: finished });
    other.answer([1, "crossed"]);
    expect(await other.ask({ type: "cancel" })).toMatchObject({ ending: "exited" });
    await other.ask({ type: "attach", run: finished });
    other.close();
    link.answer([1, "own"]);
    expect(await link.finish()).toMatchObject({ ending: "exited", stdout: "own\n" });
  });
});

test("the last 16 runs are replayed, never run again", async () => {
  const runs = [];
  for (let i = 0; i < 17; i++) runs.push((await link.run("n = globals().get('n', 0) + 1\nprint(n)")).run);
  expect(await link.ask({ type: "attach", run: runs[0] })).toMatchObject({ reason: "unknown_run" });
  link.start("print('again')", { run: runs[1] });
  expect(await link.next()).toMatchObject({ type: "attached", finished: true });
  link.send({ type: "resume", stream: false });
  expect((await link.finish()).stdout).toBe("2\n");
});

describe("time", () => {
  const TIMED_OUT = {
    ending: "exited",
    returnCode: 0,
    stderr: expect.stringMatching(/(^|\n)TimeoutError: Calling tool \['echo'\] timed out\.$/),
  };

  test("a call times out while its run is released", async () => {
    const run = await pause("await asyncio.gather(echo(1), echo(2))", { limits: { callMs: 1500 } });
    await untilFinished(run);
    await resume(run);
    link.answer([1, "late"]);
    expect(await link.finish()).toMatchObject(TIMED_OUT);
  });

  test.each(["await echo(1)", "async with asyncio.TaskGroup() as group: group.create_task(echo(1))"])(
    "the relay's timeout reads the same, in: %s",
    async (code) => {
      link.start(code);
      await link.next();
      link.answer([1, "", "timeout"]);
      expect(await link.finish()).toMatchObject(TIMED_OUT);
    },
  );

  test("a timeout can be caught, and the relay hears that the call was dropped", async () => {
    link.start("try: await echo(1)\nexcept TimeoutError: await echo(2)", { limits: { callMs: 200 } });
    await link.next();
    expect(await link.next()).toMatchObject({ dropped: [1], open: 1 });
  });

  test("waiting for a tool is not execution time", async () => {
    link.start("await echo(1)", { limits: { executionMs: 1000, callMs: 2500 } });
    await link.next();
    expect(await link.finish()).toMatchObject(TIMED_OUT);
  });

  test("computing while a call is open is, even in a released run", async () => {
    const code = "task = asyncio.create_task(echo(1))\nawait asyncio.sleep(0.01)\nwhile True: pass";
    const run = await pause(code, { limits: { executionMs: 1000 } });
    await untilFinished(run);
    await resume(run);
    expect(await link.finish()).toMatchObject({
      ending: "timeout",
      stderr: expect.stringContaining("while True: pass"),
    });
  });

  test("a timeout ends the run's threads and processes, and spares earlier ones", async () => {
    await link.run("import subprocess, threading\nearlier = subprocess.Popen(['sleep', '50'])");
    const code =
      "def spin():\n    while True: pass\nthread = threading.Thread(target=spin)\nthread.start()\nlater = subprocess.Popen(['sleep', '50'])\nspin()";
    expect((await link.run(code, { limits: { executionMs: 1500 } })).ending).toBe("timeout");
    const after = await link.run(
      "import os\nthread.join(20)\nprint(thread.is_alive(), earlier.poll(), os.path.exists(f'/proc/{later.pid}'))",
    );
    expect(after.stdout).toBe("False None False\n");
  });

  test("cancelling a stream of calls never costs the variables", async () => {
    await link.run("kept = 1");
    for (let calls = 1; calls <= 10; calls++) {
      link.start("while True: await asyncio.gather(echo(1), echo(2))");
      for (let i = 0; i < calls; i++) link.answer(...callsOf(await link.next()).map(({ call }) => [call, ""]));
      link.send({ type: "cancel" });
      expect(await link.finish()).toMatchObject({
        ending: "cancelled",
        stderr: expect.stringMatching(/cancelled\.\n$/),
      });
    }
    expect((await link.run("print(kept, await echo(1))")).stdout).toBe("1 {'value': 1}\n");
  });
});

test("a kernel that dies between runs is told of in the next", async () => {
  const { stdout: pid } = await link.run("import os\nkept = 1\nprint(os.getpid(), end='')");
  await link.run(`kill -9 ${pid}; while test -e /proc/${pid}; do sleep 0.01; done`, { language: "bash" });
  expect(await link.run("print('kept' in globals())")).toMatchObject({
    stdout: "False\n",
    stderr: expect.stringMatching(/^Before this run: .*SIGKILL.*variables and imports were lost\.\n$/),
  });
  expect((await link.run("pass")).stderr).toBe("");
});

test("truncated output stays within its bound, and streams as the same text", async () => {
  const options = { stream: true, limits: { outputBytes: 1000 } };
  const { stdout, before } = await link.run("import os\nfor _ in range(100): os.write(1, b'\\xff' * 1000)", options);
  expect(stdout).toContain("99,000 bytes omitted");
  expect(Buffer.byteLength(stdout)).toBeLessThanOrEqual(3 * 1000 + 4096);
  expect(before.map(({ body }) => String(body)).join("")).toBe(stdout);
});
