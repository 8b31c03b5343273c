import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { defineTool, z } from "../../src/worker/index.ts";
import { keyOf, serveIn, startStack } from "../support/stack.ts";

const MiB = 2 ** 20;
const ask = { name: "ask", input_schema: { type: "object", properties: { q: {} }, required: ["q"] } };
const DESCRIPTION = 'Says "it" back: """ \\ \'\'\' é 漢 🐎\nsecond line';
let stack;
let api;
let other;
let worker;
let container;
const waiting = [];

beforeAll(async () => {
  stack = await startStack({ gateways: 2 });
  [api, other] = stack.gateways;
  worker = await serveIn(stack, "kit", [
    defineTool({
      name: "kind",
      description: "",
      input: z.object({ value: z.unknown() }),
      run: ({ value }) => typeof value,
    }),
    defineTool({
      name: "odd",
      description: "",
      input: z.object({}),
      run: () => Promise.reject(Object.assign(new Error(), { message: { code: 7 } })),
    }),
    defineTool({
      name: "echo",
      description: DESCRIPTION,
      input: z.object({ value: z.unknown() }),
      run: ({ value }) => value,
    }),
    defineTool({
      name: "fill",
      description: "",
      input: z.object({ bytes: z.int() }),
      run: ({ bytes }) => "x".repeat(bytes),
    }),
    defineTool({
      name: "whoami",
      description: "",
      input: z.object({}),
      run: (_, { tenant, container, run }) => ({ tenant, container, run }),
    }),
    defineTool({
      name: "wait",
      description: "",
      input: z.object({}),
      run: (_, { signal }) =>
        new Promise((resolve) => {
          waiting.push({ resolve, signal });
          signal.onabort = resolve;
        }),
    }),
  ]);
  container = (await api.ok("POST", "/v1/containers")).id;
});
afterAll(async () => {
  await worker.close();
  await stack.stop();
});

const run = (code, rest = {}) => api.execute({ code, container, toolsets: ["kit"], tools: [ask], ...rest });
const stdout = (code) => api.stdout({ code, container, toolsets: ["kit"] });
const send = (through, { id }, results) => through.request("POST", `/v1/executions/${id}/tool_results`, { results });
const answers = ({ tool_uses }, answer = ({ q }) => `<${q}>`) =>
  tool_uses.map(({ id, input }) => ({ type: "tool_result", tool_use_id: id, content: answer(input) }));
const post = (body, signal = undefined) =>
  fetch(`${api.url}/v1/executions`, {
    method: "POST",
    signal,
    headers: { "x-api-key": keyOf("main"), "content-type": "application/json" },
    body: JSON.stringify({ container, toolsets: ["kit"], ...body }),
  });

describe("worker tools", () => {
  test("big integers, any text and awkward descriptions arrive unchanged", async () => {
    const code = `value = {"n": [2**53 + 1, -(10**40)], "s": "é 漢 🐎 \\x00 \\"\\"\\""}
print(await echo(value=value) == value)
print(echo.__doc__)`;
    expect(await stdout(code)).toBe(`True\n${DESCRIPTION}\n`);
  });

  test("32 MiB goes each way through a NATS server whose limit is 1 MiB, and one byte more is refused", async () => {
    const code = `text = "0123456789abcdef" * (2**21 - 1)
print(await echo(text) == text, len(await fill(${32 * MiB})))
try:
    await fill(${32 * MiB + 1})
except ToolError as error:
    print(error)`;
    expect(await stdout(code)).toBe(
      `True ${32 * MiB}\nThe result of "fill" is ${32 * MiB + 1} bytes, over the limit of 32 MiB.\n`,
    );
  });

  test("results of every size around the inline limit find their own callers", async () => {
    const code = `sizes = [0, 1, 65535, 65536, 65537, 524288, 524289] * 20
print([len(text) for text in await asyncio.gather(*map(fill, sizes))] == sizes)`;
    expect(await stdout(code)).toBe("True\n");
  });

  test("input is checked outside the sandbox, and the refusal names the field", async () => {
    const { result } = await run('await fill({"bytes": "many"})');
    expect(result.stderr).toContain("invalid_tool_input: fill: input.bytes must be integer");
  });

  test("a large input is checked like any other, and one built to exhaust the gateway is refused", async () => {
    const code = `calls = fill({"bytes": "x" * 300_000}), echo([{}] * 9_000_000), echo(["x" * 300_000, 2**70])
for result in await asyncio.gather(*calls, return_exceptions=True):
    print(result if isinstance(result, ToolError) else result[1])`;
    expect((await stdout(code)).split("\n")).toEqual([
      "invalid_tool_input: fill: input.bytes must be integer",
      "invalid_tool_input: echo: JSON holds over 2000000 arrays and objects",
      `${2n ** 70n}`,
      "",
    ]);
  });

  test("a large float stays a float", async () => {
    expect(await stdout("print(await kind(1e18), await kind(10**18))")).toBe("number bigint\n");
  });

  test("calls that are cancelled before they leave cost nothing", async () => {
    const code = `for _ in range(200):
    task = asyncio.create_task(echo(1))
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.sleep(0.001)
print(await echo("alive"))`;
    expect(await stdout(code)).toBe("alive\n");
  });

  test("whatever a tool throws becomes a ToolError", async () => {
    expect((await run("await odd()")).result.stderr).toContain("ToolError: { code: 7 }");
  });

  test("a worker is told whose call it is", async () => {
    const { id, result } = await run("print(await whoami({}))");
    expect(JSON.parse(result.stdout)).toEqual({ tenant: "default", container, run: id });
  });

  test("a toolset's tool replaces a declared one, and a direct-only tool is refused", async () => {
    const tools = [
      { ...ask, name: "echo" },
      { ...ask, allowed_callers: ["direct"] },
    ];
    const { result } = await run('print(await echo(value="worker"))\nawait ask(1)', { tools });
    expect(result).toMatchObject({ stdout: "worker\n", stderr: expect.stringContaining("tool_not_allowed") });
  });

  test("a function kept from an earlier run gives no access in a later one", async () => {
    await run("kept = echo");
    expect((await run("await kept(1)", { toolsets: [] })).result.stderr).toContain("tool_not_allowed");
  });

  test("a catastrophic pattern is cut off once, and the run's later calls are refused unchecked", async () => {
    const tools = [{ name: "match", input_schema: { type: "object", properties: { s: { pattern: "^(a+)+$" } } } }];
    const code = `errors = await asyncio.gather(*(match("a" * 60 + "!") for _ in range(500)), return_exceptions=True)
print(sum("took too long" in str(e) for e in errors), sum("not checked" in str(e) for e in errors))`;
    expect((await run(code, { tools })).result.stdout).toBe("500 499\n");
  });
});

describe("the caller's own tools", () => {
  test("a run pauses for sequential and parallel calls, and any gateway resumes it", async () => {
    const first = await run('a = await ask(2**60 + 1)\nprint(a, await asyncio.gather(ask("b"), echo("c"), ask("d")))');
    expect(first).toMatchObject({
      status: "paused",
      tool_uses: [{ type: "tool_use", name: "ask", input: { q: 2n ** 60n + 1n }, caller: { tool_id: first.id } }],
    });
    const second = (await send(other, first, answers(first))).body;
    expect(second.tool_uses.map(({ input }) => input.q)).toEqual(["b", "d"]);
    const last = (await send(api, second, answers(second).reverse())).body;
    expect(last).toMatchObject({
      id: first.id,
      status: "completed",
      result: { stdout: "<1152921504606846977> ['<b>', 'c', '<d>']\n" },
    });
  });

  test("it pauses only once no worker call can bring more client calls", async () => {
    const code =
      'async def later():\n    return await ask(await echo("late"))\nawait asyncio.gather(ask("early"), later())';
    const paused = await run(code);
    expect(paused.tool_uses.map(({ input }) => input.q)).toEqual(["early", "late"]);
    await send(api, paused, answers(paused));
  });

  test("a call made while the run is paused comes with the next pause", async () => {
    const code =
      'async def later():\n    await asyncio.sleep(0.3)\n    return await ask("late")\nprint(await asyncio.gather(ask("early"), later()))';
    let step = await run(code);
    await new Promise((resolve) => setTimeout(resolve, 600));
    while (step.status === "paused") step = (await send(other, step, answers(step))).body;
    expect(step.result.stdout).toBe("['<early>', '<late>']\n");
  });

  test("the same results twice advance the code once, even when both arrive together", async () => {
    const first = await run(
      "steps = []\nfor n in 1, 2:\n    steps.append(await ask(n))\n    await echo(0)\nprint(steps)",
    );
    const [one, two] = await Promise.all([api, other].map((gateway) => send(gateway, first, answers(first))));
    expect(one.body.tool_uses).toMatchObject([{ input: { q: 2 } }]);
    expect(two.body.tool_uses).toEqual(one.body.tool_uses);
    for (const gateway of [api, other]) {
      expect((await send(gateway, first, answers(one.body))).body.result.stdout).toBe("['<1>', '<2>']\n");
    }
  });

  test("a gateway whose memory of the run is out of date still gives the retry the same calls", async () => {
    const first = await run("print([await ask(n) for n in (1, 2)])");
    const second = (await send(other, first, answers(first))).body;
    expect((await send(api, first, answers(first))).body.tool_uses).toEqual(second.tool_uses);
    expect((await send(api, second, answers(second))).body.result.stdout).toBe("['<1>', '<2>']\n");
  });

  test("bad results are refused by name, and the run can still be resumed", async () => {
    const paused = await run("for r in await asyncio.gather(ask(1), ask(2), return_exceptions=True): print(repr(r))");
    const [a, b] = answers(paused);
    for (const [results, message] of [
      [[a], `without \`tool_result\` blocks immediately after: ${b.tool_use_id}`],
      [[a, b, a], `more than one \`tool_result\` for ${a.tool_use_id}`],
      [[a, b, { tool_use_id: "toolu_other" }], "toolu_other"],
      [[a, { ...b, content: [{ type: "image" }] }], "results.1.content.0.type"],
    ]) {
      expect(await send(api, paused, results)).toMatchObject({
        status: 400,
        body: { error: { message: expect.stringContaining(message) } },
      });
    }
    const { body } = await send(other, paused, [
      { ...a, content: [{ type: "text", text: "fine" }] },
      { ...b, is_error: true },
    ]);
    expect(body.result.stdout).toBe("'fine'\nToolError('<2>')\n");
  });

  test("a paused run keeps its container to itself until it is cancelled", async () => {
    const paused = await run("kept = 7\nawait ask(1)");
    expect((await other.request("POST", "/v1/executions", { code: "1", container })).status).toBe(409);
    expect((await other.ok("DELETE", `/v1/executions/${paused.id}`)).result.error_code).toBe("unavailable");
    expect(await stdout("print(kept)")).toBe("7\n");
  });

  test("an input at the limit of nesting can be answered", async () => {
    const body = {
      code: "deep = []\nfor _ in range(254): deep = [deep]\nprint(await ask(deep))",
      container,
      tools: [ask],
    };
    const paused = await (await post(body)).json();
    expect(
      (
        await send(
          other,
          paused,
          answers(paused, () => "fine"),
        )
      ).body.result.stdout,
    ).toBe("fine\n");
  });

  test("an execution that never paused is not found", async () => {
    expect((await send(api, await run("1"), [])).status).toBe(404);
    expect((await send(api, { id: "exec_x" }, [])).status).toBe(404);
  });
});

describe("streaming", () => {
  test("output comes while the code still runs, and the execution comes last", async () => {
    const response = await post({
      code: 'import sys\nprint("before")\nprint(await wait(), file=sys.stderr)',
      stream: true,
    });
    expect(response.headers.get("content-type")).toContain("text/event-stream");
    let text = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      const seen = text.includes("before");
      text += chunk;
      if (!seen && text.includes("before")) {
        await expect.poll(() => waiting.length).toBe(1);
        waiting.pop().resolve("after");
      }
    }
    const events = [...text.matchAll(/^event: (\w+)\ndata: (.*)$/gm)].map(([, name, data]) => ({
      name,
      ...JSON.parse(data),
    }));
    const joined = (stream) => events.flatMap(({ name, text }) => (name === stream ? [text] : [])).join("");
    expect([joined("stdout"), joined("stderr")]).toEqual(["before\n", "after\n"]);
    expect(events.at(-1)).toMatchObject({ name: "execution", result: { stdout: "before\n", stderr: "after\n" } });
  });

  test("a client that leaves cancels the run and aborts its call, and the variables stay", async () => {
    const leave = new AbortController();
    const response = post({ code: "kept = 8\nawait wait()\nkept = 9" }, leave.signal).catch(() => {});
    await expect.poll(() => waiting.length).toBe(1);
    leave.abort();
    await response;
    await expect.poll(() => waiting[0].signal.aborted).toBe(true);
    await expect.poll(() => stdout("print(kept)")).toBe("8\n");
    waiting.pop();
  });
});

describe("bad requests make no container", () => {
  const code = "1";
  test.each([
    ["{", 400, "not valid JSON"],
    ["[".repeat(10_000), 400, "nested over 256"],
    [{}, 400, "code:"],
    [{ code, toolset: "kit" }, 400, '"toolset"'],
    [{ code, container: "container_aaaaaaaaaaaaaaaaaaaaaaaaaa" }, 404, "Container not found"],
    [{ code, container: "../../x" }, 404, "Container not found"],
    [{ code, pool: "nowhere" }, 404, "nowhere"],
    [{ code, toolsets: ["nothing"] }, 400, 'ever served "nothing"'],
    [{ code, toolsets: ["kit.>"] }, 400, "not a toolset name"],
    [{ code, tools: [ask, ask] }, 400, "tools.1.name"],
    [{ code, tools: [{ ...ask, name: "a b" }] }, 400, "tools.0.name"],
    [{ code, tools: [{ ...ask, input_schema: { type: 1 } }] }, 400, "tools.0.input_schema"],
    [{ code, files: ["file_x"] }, 404, "File not found"],
    [{ code: "#".repeat(33 * MiB) }, 413, "32 MiB"],
  ])("case %#", async (body, status, message) => {
    const response = await api.request("POST", "/v1/executions", body);
    expect(response).toMatchObject({
      status,
      body: { type: "error", error: { message: expect.stringContaining(message) } },
    });
    expect(response.body.request_id).toBe(response.headers.get("request-id"));
    expect((await api.ok("GET", "/v1/containers")).data).toHaveLength(1);
  });
});

test("each call leaves one audit line that ties it to its request, and no log line holds any content", async () => {
  const response = await api.request("POST", "/v1/executions", {
    code: 'print(await echo("private"))',
    container,
    toolsets: ["kit"],
  });
  expect(stack.logs.filter(({ msg, run }) => msg === "tool call" && run === response.body.id)).toMatchObject([
    {
      request: response.headers.get("request-id"),
      key: "main",
      container,
      call: expect.any(String),
      toolset: "kit",
      tool: "echo",
      outcome: "ok",
    },
  ]);
  expect(JSON.stringify(stack.logs)).not.toMatch(/private|key-of/);
  expect(await api.ok("GET", "/metrics")).toMatch(/^paddock_tool_calls_total\{toolset="kit",outcome="ok"\} [1-9]/m);
});
