import { readFileSync } from "node:fs";
import { afterAll, beforeAll, expect, test } from "vitest";
import { defineTool } from "../../src/worker/index.ts";
import { startProcess } from "../support/dev.ts";
import { serveIn, startStack } from "../support/stack.ts";

let stack;

beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

test("the Python worker in the protocol's specification serves calls", async () => {
  const [, source] = /```python\n(.*?)```/s.exec(readFileSync("docs/worker-protocol.md", "utf8"));
  const worker = startProcess(["-u", "-c", source], { PADDOCK_NATS_URL: stack.nats.url }, ".venv/bin/python");
  try {
    await worker.waitFor(/serving/);
    const code = 'print(await asyncio.gather(*map(shout, ["a", "é"])))';
    expect(await stack.api.stdout({ code, toolsets: ["text"] })).toBe("['A', 'É']\n");
  } finally {
    await worker.stop();
  }
});

test("a worker whose definitions cannot be used is told why", async () => {
  const input = { type: "object", properties: { a: { $ref: "other.json" } } };
  await expect(
    serveIn(stack, "broken", [defineTool({ name: "bad", description: "", input, run() {} })]),
  ).rejects.toThrow('Toolset "broken" was refused: tools.0.input_schema of "bad"');
});
