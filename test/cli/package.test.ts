import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { runProgram } from "../support/commands.ts";
import { clientOf, startProcess } from "../support/dev.ts";

// The machine's own Node, which may be older than the project's, and the package as it was built.
const PATH = process.env.PATH.split(delimiter)
  .filter((folder) => !folder.includes("node_modules"))
  .join(delimiter);
const env = { PATH, NODE_OPTIONS: "" };

test("the packed package installs elsewhere, and runs a worker and a sandbox from there", {
  timeout: 600_000,
}, async () => {
  const cwd = mkdtempSync(join(tmpdir(), "paddock-test-"));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  writeFileSync(join(cwd, "package.json"), "{}");
  writeFileSync(
    join(cwd, "worker.mjs"),
    `import { defineTool, serve, z } from "paddock/worker";
const add = defineTool({ name: "add", description: "", input: z.object({ a: z.int(), b: z.int() }), run: ({ a, b }) => a + b });
await serve({ toolset: "sums", tools: [add] });`,
  );
  const packed = await runProgram("npm", ["pack", "--pack-destination", cwd]);
  expect(packed.status, packed.stdout + packed.stderr).toBe(0);
  expect(
    await runProgram("sh", ["-c", "npm install --prefer-offline --no-audit ./paddock-*.tgz"], { cwd, env }),
  ).toMatchObject({ status: 0 });

  const dev = startProcess(
    ["dev", "--port", "0", "--worker", join(cwd, "worker.mjs")],
    env,
    join(cwd, "node_modules/.bin/paddock"),
  );
  onTestFinished(() => dev.stop());
  const [url] = await dev.waitFor(/http:\S+(?=\n)/);
  expect(await clientOf(url).stdout({ code: "print(await add(2, 3))", toolsets: ["sums"] })).toBe("5\n");
  expect((await runProgram(join(cwd, "node_modules/.bin/kubectl-paddock"), ["--help"], { env })).stdout).toContain(
    "Usage: kubectl paddock",
  );
});
