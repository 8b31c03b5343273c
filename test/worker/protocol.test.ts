import { readFileSync } from "node:fs";
import { connect } from "nats";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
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

test("a refusal that would be too long to send is cut short", async () => {
  const input = { type: "object", $ref: `#/${"中".repeat(120_000)}` };
  const tool = defineTool({ name: "long", description: "", input, run() {} });
  await expect(serveIn(stack, "long", [tool])).rejects.toThrow('Toolset "long" was refused');
});

test("junk written over a toolset's definitions is mended", async () => {
  const tool = defineTool({ name: "kept", description: "", input: { type: "object" }, run() {} });
  await (await serveIn(stack, "mended", [tool])).close();
  const nats = await connect({ servers: stack.nats.url });
  await nats.request("$KV.paddock-toolsets.mended", "junk").finally(() => nats.close());
  const { bus } = await stack.addGateway();
  expect(await bus.catalog.tools("mended")).toBeUndefined();
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 31_000 });
  await stack.api.bus.catalog.tools("mended").finally(vi.useRealTimers);
  await expect.poll(() => bus.catalog.tools("mended")).toMatchObject([{ name: "kept" }]);
});
