import { expect, test } from "vitest";
import { defineTool, serve, z } from "../../src/worker/index.ts";

const define = (input, rest = {}) =>
  defineTool({ name: "tool", description: "", input, run: (value) => value, ...rest });

test("a zod schema is published as the JSON Schema of its input", () => {
  expect(
    define(z.object({ id: z.bigint(), limit: z.number().default(5).describe("rows") })).definition.input_schema,
  ).toEqual({
    type: "object",
    properties: { id: { type: "integer" }, limit: { type: "number", default: 5, description: "rows" } },
    required: ["id"],
  });
});

test("a number arrives as the kind that its field asks for, and is never rounded", async () => {
  const tool = define(z.object({ ids: z.array(z.bigint()), ratio: z.number() }));
  expect(await tool.call({ ids: [1, 2n ** 60n + 1n], ratio: 10n ** 20n }, {})).toEqual({
    ids: [1n, 2n ** 60n + 1n],
    ratio: 1e20,
  });
  await expect(tool.call({ ids: [], ratio: 2n ** 53n + 1n }, {})).rejects.toThrow("ratio:");
});

test("a rule that JSON Schema cannot say still holds", async () => {
  const tool = define(z.object({ n: z.number().refine((n) => n % 2 === 0, "must be even") }));
  await expect(tool.call({ n: 1 }, {})).rejects.toMatchObject({ name: "InvalidInput", message: "n: must be even" });
});

test.each([
  [() => define(z.string()), "input must be a zod 4 object"],
  [() => define({ sql: z.string() }), "input must be a zod 4 object"],
  [() => define(z.object({}), { name: "a.b" }), "name: must match"],
  [() => define(z.object({}), { run: undefined }), "run must be a function"],
])("a tool that cannot work is refused where it is defined (%#)", (attempt, message) => {
  expect(attempt).toThrow(message);
});

const tool = define(z.object({}));
const nats = { url: "nats://127.0.0.1:1" };

test.each([
  [{ toolset: "a.>", tools: [tool], nats }, "toolset: must match"],
  [{ toolset: "a", tools: [tool], concurrency: 0, nats }, "concurrency"],
  [{ toolset: "a", tools: [tool, tool], nats }, 'two tools are named "tool"'],
  [{ toolset: "a", tools: [{ name: "tool" }], nats }, "defineTool"],
  [{ toolset: "a", tools: [tool] }, "PADDOCK_NATS_URL is not set"],
])("serve refuses bad options before it connects (%#)", async (options, message) => {
  await expect(serve(options)).rejects.toThrow(message);
});
