import { describe, expect, test } from "vitest";
import { call, MODEL, python, say, think, USAGE } from "../support/scripted-model.ts";
import {
  answersTo,
  ask,
  CODE,
  callsOf,
  converse,
  eventsIn,
  follow,
  ONE_LOOKUP,
  outcomesOf,
  post,
  repeat,
  result,
  THREE_LOOKUPS,
  tool,
  typesOf,
  usePaddock,
  WAYS,
  WORKER,
} from "./conversation.ts";

const paddock = usePaddock({ workers: [WORKER] });
const STORE = { headers: { "paddock-toolsets": "store" } };
const times = (count) => Object.fromEntries(Object.entries(USAGE).map(([field, tokens]) => [field, tokens * count]));
const sent = () => paddock.model.requests.map(({ body }) => body);

test.each(Object.keys(WAYS))("%s: a run pauses for one call, then two, and ends", async (way) => {
  paddock.model.play([say("Looking."), python(THREE_LOOKUPS)], repeat);
  const { responses } = await converse((params) => WAYS[way](paddock.client, params), ask());
  const [first, second, third] = responses;
  const { id } = first.content[1];
  const use = (key) => ({
    type: "tool_use",
    id: expect.stringMatching(/^toolu_/),
    name: "lookup",
    input: { key },
    caller: { type: CODE.type, tool_id: id },
  });

  expect(id).toMatch(/^srvtoolu_/);
  expect(first.content).toEqual([
    say("Looking."),
    { type: "server_tool_use", id, name: "code_execution", input: { code: THREE_LOOKUPS }, caller: { type: "direct" } },
    use("a"),
  ]);
  expect(second.content).toEqual([use("b"), use("c")]);
  expect(third.content).toEqual([
    {
      type: "code_execution_tool_result",
      tool_use_id: id,
      content: { type: "code_execution_result", stdout: "A B C\n", stderr: "", return_code: 0, content: [] },
    },
    say("A B C\n"),
  ]);
  expect(responses.map(({ stop_reason }) => stop_reason)).toEqual(["tool_use", "tool_use", "end_turn"]);
  expect(responses.map(({ usage }) => usage)).toEqual([times(1), times(0), times(1)]);
  for (const response of responses) {
    expect(response).toMatchObject({
      id: expect.stringMatching(/^msg_/),
      type: "message",
      role: "assistant",
      model: MODEL,
    });
    expect(response.container.id).toBe(first.container.id);
    expect(Date.parse(response.container.expires_at)).toBeGreaterThan(Date.now());
  }
  expect(sent()).toHaveLength(2);
});

describe.each(["create", "stream"])("%s", (way) => {
  const send = (params, options) => WAYS[way](paddock.client, params, options);

  test("usage sums the samplings, and max_tokens bounds them together", async () => {
    const usage = { ...USAGE, cache_creation: { ephemeral_5m_input_tokens: 7 }, service_tier: "standard" };
    paddock.model.play(
      { content: [python("1")], usage },
      { content: [python("2")], usage },
      { content: [python("3")], usage },
    );
    const response = await send(ask({ max_tokens: 60 }));
    expect(sent().map(({ max_tokens }) => max_tokens)).toEqual([60, 40, 20]);
    expect(response).toMatchObject({ stop_reason: "max_tokens", usage: { ...times(3), service_tier: "standard" } });
    if (way === "create") expect(response.usage.cache_creation).toEqual({ ephemeral_5m_input_tokens: 21 });
  });

  test("a thinking budget shrinks to fit what is left", async () => {
    const turn = { content: [think("Hm."), python("1")], usage: { ...USAGE, output_tokens: 1500 } };
    paddock.model.play(turn, { ...turn, content: [python("2")] });
    const response = await send(ask({ thinking: { type: "enabled", budget_tokens: 3000 } }));
    expect(sent().map((body) => [body.max_tokens, body.thinking.budget_tokens])).toEqual([
      [4000, 3000],
      [2500, 2499],
    ]);
    expect(response.stop_reason).toBe("max_tokens");
  });

  test("ten samplings end in pause_turn, and sending the response back resumes", async () => {
    const steps = Array.from({ length: 11 }, () => [python('n = globals().get("n", 0) + 1\nprint(n)')]);
    paddock.model.play(...steps, repeat);
    const params = ask({ tool_choice: { type: "any" } });
    const paused = await send(params);
    expect([paused.stop_reason, sent().length, outcomesOf(paused).length]).toEqual(["pause_turn", 10, 10]);
    const resumed = await send(follow(params, paused));
    expect([resumed.stop_reason, resumed.content.at(-1).text]).toEqual(["end_turn", "11\n"]);
    expect(sent()[10].tool_choice).toEqual({ type: "auto" });
  });

  test("code cut off by max_tokens is never run, then or later", async () => {
    const cut = { ...python("print('ran')"), partial_json: '{"code": "print(\'ran\')' };
    paddock.model.play({ content: [cut], stop_reason: "max_tokens" }, repeat, [say("Sorry.")]);
    const response = await send(ask());
    expect(response).toMatchObject({ stop_reason: "max_tokens", container: null });
    expect(typesOf(response)).toEqual(["server_tool_use"]);
    const resent = await send(follow(ask(), response));
    expect(resent).toMatchObject({
      content: [say("This was cut off or abandoned, and has no result.")],
      container: null,
    });
    expect(await send(follow(ask(), response, "Go on."))).toMatchObject({ content: [say("Sorry.")], container: null });
  });

  test("nor is it when a direct call beside it is answered", async () => {
    paddock.model.play(
      { content: [call("notify", { key: "a" }), python("print('ran')")], stop_reason: "max_tokens" },
      repeat,
    );
    const response = await send(ask());
    const next = await send(follow(ask(), response, answersTo(response)));
    expect([typesOf(next), next.container]).toEqual([["text"], null]);
  });

  test("several runs in one turn run in order, around a pause", async () => {
    paddock.model.play([python("x = 'one'"), python('x += await lookup({"key": "a"})'), python("print(x)")], repeat);
    const { responses, last } = await converse(send, ask());
    expect(responses.map(typesOf)).toEqual([
      ["server_tool_use", "server_tool_use", "server_tool_use", "code_execution_tool_result", "tool_use"],
      ["code_execution_tool_result", "code_execution_tool_result", "text"],
    ]);
    expect(last.content.at(-1).text).toBe("(Nothing was printed.)\n(Nothing was printed.)\noneA\n");
  });

  test("a direct call beside code goes first, and the code runs when the answer comes", async () => {
    const code = `print(await count({"key": "${way}"}), await lookup({"key": "b"}))`;
    paddock.model.play([python(code), call("notify", { key: "a" })], repeat);
    const first = await send(ask(), STORE);
    expect(first).toMatchObject({ stop_reason: "tool_use", container: { id: expect.any(String) } });
    expect(typesOf(first)).toEqual(["server_tool_use", "tool_use"]);
    expect(callsOf(first)[0].caller).toEqual({ type: "direct" });
    const answer = follow(ask(), first, [...answersTo(first), say("Thanks.")]);
    await send(answer, STORE);
    const { last } = await converse((params) => send(params, STORE), answer);
    expect(last.content.at(-1).text).toBe("A\n1 B\n\nThanks.");
    expect(sent()).toHaveLength(2);
  });

  test("thinking stays untouched and in order", async () => {
    const [before, after] = [think("First, ünïcode."), { type: "redacted_thinking", data: "opaque" }];
    paddock.model.play([before, python(ONE_LOOKUP)], [after, say("Done.")], [say("Bye.")]);
    const { last, params } = await converse(send, ask());
    await send(follow(params, last, "More."));
    expect(sent()[2].messages.flatMap(({ role, content }) => (role === "assistant" ? [content[0]] : []))).toEqual([
      before,
      after,
    ]);
  });

  test("unknown fields and blocks pass through both ways", async () => {
    const novel = { type: "hologram", depth: 3 };
    paddock.model.play({ content: [novel, python("1")], mood: "calm" }, [say("Done.")]);
    const response = await send(ask({ flavour: "mint", messages: [{ role: "user", content: [novel], pinned: true }] }));
    expect(response).toMatchObject({ mood: "calm", content: { 0: novel } });
    expect(sent()[1]).toMatchObject({
      flavour: "mint",
      messages: { 0: { content: [novel], pinned: true }, 1: { content: { 0: novel } } },
    });
  });

  test("input that is no code gives invalid_tool_input, and an exception its traceback", async () => {
    paddock.model.play([call("code_execution", { code: 7 }), python("1 / 0")], repeat);
    const response = await send(ask());
    expect(outcomesOf(response)).toMatchObject([
      { type: "code_execution_tool_result_error", error_code: "invalid_tool_input" },
      { type: "code_execution_result", return_code: 1, stderr: expect.stringContaining("ZeroDivisionError") },
    ]);
    expect(
      sent()[1]
        .messages.at(-1)
        .content.map(({ is_error }) => is_error),
    ).toEqual([true, true]);
    expect(response.content.at(-1).text).toMatch(/ZeroDivisionError.*<return_code>1/s);
  });
});

test("the client gets all of a long output, and the model both its ends", async () => {
  paddock.model.play([python('print("a" + "🙂" * 100_000 + "z", end="")')], repeat);
  const response = await paddock.create(ask());
  expect(outcomesOf(response)[0].stdout).toHaveLength(200_002);
  const seen = response.content.at(-1).text;
  expect(seen).toMatch(/^a🙂+\n\[100004 characters left out.*\]\n🙂+z$/u);
});

test("integers past 2^53 stay exact in a call from code, and in history sent upstream", async () => {
  paddock.model.play([python('await big({"n": 2**64 + 1})')], [say("Hello.")]);
  const params = ask({ tools: [CODE, tool("big", ["direct", CODE.type], { input_schema: { type: "object" } })] });
  expect(await (await post(paddock.dev, params)).text()).toContain('"input":{"n":18446744073709551617}');
  const earlier = call("big", { n: 0 });
  const body = JSON.stringify(follow(params, { content: [earlier] }, [result(earlier, "ok")]));
  await (await post(paddock.dev, body.replace('"n":0', '"n":18446744073709551617'))).text();
  expect(paddock.model.requests[1].raw).toContain('"input":{"n":18446744073709551617}');
});

describe("a stream", () => {
  const streamOf = async (params) => eventsIn(await (await post(paddock.dev, { ...params, stream: true })).text());

  test("is one message, however many samplings, with text and code in pieces and the rest whole", async () => {
    const novel = { type: "weather_report", sky: "clear" };
    paddock.model.play({ content: [say("One."), python("print(1)")], events: [novel] }, [python(ONE_LOOKUP)]);
    const events = (await streamOf(ask())).filter(({ type }) => type !== "ping");
    const outline = events.map((event) =>
      [event.index, event.content_block?.type ?? event.delta?.type ?? event.type].join(" ").trim(),
    );
    const code = (at) => [
      `${at} server_tool_use`,
      ...Array(3).fill(`${at} input_json_delta`),
      `${at} content_block_stop`,
    ];
    expect(outline).toEqual([
      "message_start",
      ...["0 text", "0 text_delta", "0 text_delta", "0 content_block_stop"],
      ...code(1),
      "weather_report",
      ...["2 code_execution_tool_result", "2 content_block_stop"],
      ...code(3),
      ...["4 tool_use", "4 content_block_stop"],
      ...["message_delta", "message_stop"],
    ]);
    expect(events.at(-4).content_block.input).toEqual({ key: "a" });
    expect(events.at(-2)).toMatchObject({
      delta: { stop_reason: "tool_use", container: { id: expect.any(String) } },
      usage: times(2),
    });
  });

  test("carries text before the model has finished, and leaving cancels the sampling", async () => {
    paddock.model.play({ content: [say("Early words")], fault: "stall" });
    for await (const event of await paddock.create({ ...ask(), stream: true })) {
      if (event.type === "content_block_delta") break;
    }
    await expect.poll(() => paddock.model.requests[0].closed).toBe(true);
  });

  test("pings while resumed code runs, and leaving cancels the run", async () => {
    const endless = 'import time\nkept = await lookup({"key": "a"})\nwhile True: time.sleep(0.05)';
    paddock.model.play([python(endless)]);
    const paused = await paddock.create(ask());
    const response = await post(paddock.dev, { ...follow(ask(), paused, answersTo(paused)), stream: true });
    let text = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      text += chunk;
      if (text.includes("event: ping")) break;
    }
    expect(text).toMatch(/^event: message_start\n/);

    const container = paused.container.id;
    const runAgain = async () => {
      paddock.model.play([python("print('free')")], repeat);
      return outcomesOf(await paddock.create(ask({ container })))[0].stdout;
    };
    await expect.poll(runAgain).toBe("free\n");
  });
});

test("code for a container that is busy gets too_many_requests", async () => {
  paddock.model.play([python("pass")], repeat);
  const container = (await paddock.create(ask())).container.id;
  const busy = await post(
    paddock.dev,
    { container, stream: true, code: "import time\nprint('started', flush=True)\ntime.sleep(60)" },
    { path: "/v1/executions" },
  );
  const output = busy.body.pipeThrough(new TextDecoderStream()).getReader();
  while (!(await output.read()).value.includes("started"));
  paddock.model.play([python("print(1)")], repeat);
  expect(outcomesOf(await paddock.create(ask({ container })))).toMatchObject([{ error_code: "too_many_requests" }]);
  await output.cancel();
});
