import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { runProgram } from "../support/commands.ts";
import { clientOf, startProcess } from "../support/dev.ts";

// The machine's own Node, which may be older than the project's, and the package as it was built.
const PATH = process.env.PATH.split(delimiter)
  .filter((folder) => !folder.includes("node_modules"))
  .join(delimiter);
const env = { PATH, NODE_OPTIONS: "" };

async function npm(args, options = {}) {
  const { status, stdout, stderr } = await runProgram("npm", [...args, "--prefer-offline", "--no-audit"], options);
  expect(status, stdout + stderr).toBe(0);
  return stdout.trim().split("\n").at(-1);
}

test.each([
  ["a packed file", async (cwd) => `./${await npm(["pack", "--pack-destination", cwd])}`],
  ["a git URL, as last committed", () => `git+${pathToFileURL(process.cwd())}`],
])("it installs elsewhere from %s, and runs a worker and a sandbox there", { timeout: 600_000 }, async (_, source) => {
  const cwd = mkdtempSync(join(tmpdir(), "paddock-test-"));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  writeFileSync(join(cwd, "package.json"), "{}");
  writeFileSync(
    join(cwd, "worker.mjs"),
    `import { defineTool, serve, z } from "paddock/worker";
const add = defineTool({ name: "add", description: "", input: z.object({ a: z.int(), b: z.int() }), run: ({ a, b }) => a + b });
await serve({ toolset: "sums", tools: [add] });`,
  );
  await npm(["install", await source(cwd)], { cwd, env });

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
