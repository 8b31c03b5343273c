import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { get } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { paddock } from "../support/commands.ts";
import { startDev } from "../support/dev.ts";
import { commandLine, descendants, isRunning } from "../support/processes.ts";

const folder = mkdtempSync(join(tmpdir(), "paddock-test-"));
afterAll(() => rmSync(folder, { recursive: true }));

function module(name, source) {
  writeFileSync(join(folder, name), source);
  return join(folder, name);
}

// It has no node_modules beside it, and it starts a process of its own.
const WORKER = module(
  "a worker.mjs",
  `import { spawn } from "node:child_process";
import { defineTool, serve } from "paddock/worker";
import { z } from "zod";
spawn("sleep", ["300"], { stdio: "ignore" });
const tool = (name, run) => defineTool({ name, description: "", input: z.object({}), run });
await serve({ toolset: "lone", tools: [tool("pid", () => process.pid), tool("crash", () => process.exit(1))] });`,
);

test.each(["SIGINT", "SIGKILL"])("after %s nothing is left running, and NATS's folder is gone", async (signal) => {
  const dev = await startDev({ workers: [WORKER] });
  await dev.stdout({ code: 'import subprocess\nsubprocess.Popen(["sleep", "300"], start_new_session=True)' });
  const family = descendants(dev.process.pid);
  const commands = () => family.map(commandLine).join("\n");
  await expect.poll(() => commands().match(/^sleep 300/gm)).toHaveLength(2);
  const [, store] = /--store_dir (\S+)/.exec(commands());
  await dev.stop(signal);
  await expect.poll(() => family.filter(isRunning)).toEqual([]);
  await expect.poll(() => existsSync(store)).toBe(false);
});

test("a crashed worker is started again, and web pages and a taken port are refused", async () => {
  const dev = await startDev({ workers: [WORKER], args: ["--no-worker-timeout", "20s", "--idle-timeout", "1h"] });
  try {
    const code =
      "before = await pid()\ntry:\n    await crash()\nexcept ToolError as error:\n    print(error)\nprint(await pid() != before)";
    expect(await dev.stdout({ code, toolsets: ["lone"] })).toMatch(/^The outcome is unknown.*\nTrue\n$/);
    const [container] = (await dev.ok("GET", "/v1/containers")).data;
    expect(Date.parse(container.expires_at) - Date.parse(container.created_at)).toBeGreaterThanOrEqual(3_600_000);
    const statusWith = (headers) =>
      new Promise((resolve) =>
        get(`${dev.url}/v1/containers`, { headers }, (response) => resolve(response.resume().statusCode)),
      );
    expect(
      await Promise.all([{ origin: "https://site.example" }, { host: "site.example" }, {}].map(statusWith)),
    ).toEqual([403, 403, 200]);
    expect((await paddock(["dev", "--port", new URL(dev.url).port])).stderr).toContain("is in use");
  } finally {
    await dev.stop();
  }
});

test("a worker's log lines have the gateway's format", async () => {
  const dev = await startDev({ workers: [WORKER] });
  try {
    const line = { level: "info", time: expect.stringMatching(/^\d{4}-.*Z$/), toolset: "lone" };
    for (const msg of ["serving", "worker registered"])
      await expect.poll(dev.logs).toContainEqual(expect.objectContaining({ ...line, msg }));
  } finally {
    await dev.stop();
  }
});

test("a call to a toolset whose workers have all gone fails after --no-worker-timeout", async () => {
  const gone = module(
    "gone.mjs",
    `import { defineTool, serve, z } from "paddock/worker";
await (await serve({ toolset: "gone", tools: [defineTool({ name: "f", description: "", input: z.object({}), run() {} })] })).close();`,
  );
  const dev = await startDev({ args: ["--no-worker-timeout", "2s"] });
  try {
    expect((await paddock(["worker", gone], { env: { PADDOCK_NATS_URL: dev.natsUrl } })).status).toBe(0);
    expect((await dev.execute({ code: "await f()", toolsets: ["gone"] })).result.stderr).toContain(
      "in 2s: it has no workers",
    );
  } finally {
    await dev.stop();
  }
});

test.each([
  [["--idle-timeout", "270"], "such as 270s"],
  [["--port", "70000"], "from 0 to 65535"],
  [["--worker", "missing.mjs"], "There is no file"],
  [["--worker", module("throws.mjs", 'throw new Error("no database")')], "no database"],
  [["--worker", module("empty.mjs", "")], "must call serve()"],
])("dev %j ends with the reason", async (args, message) => {
  expect(await paddock(["dev", "--port", "0", ...args])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(message),
  });
});
