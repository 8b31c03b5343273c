import { describe, expect, test } from "vitest";
import { call, eventsOf, MODEL, python, say, USAGE } from "../support/scripted-model.ts";
import {
  answersTo,
  ask,
  CLIENT_KEY,
  CODE,
  eventsIn,
  failureOf,
  follow,
  NOTIFY,
  ONE_LOOKUP,
  outcomesOf,
  post,
  repeat,
  tool,
  UPSTREAM_KEY,
  usePaddock,
  WAYS,
} from "./conversation.ts";

const paddock = usePaddock({ args: ["--upstream-timeout", "2s", "--require-beta-header"] });
const PLAIN = ask({ tools: [NOTIFY] });
const error = (type) => ({ type: "error", error: { type, message: "Not now." }, request_id: "req_upstream" });

describe("a request with no code tool", () => {
  const message = {
    id: "msg_1",
    type: "message",
    role: "assistant",
    model: MODEL,
    content: [say("Hi."), call("notify", {}), { type: "hologram" }],
    stop_reason: "tool_use",
    stop_sequence: null,
    usage: USAGE,
    mood: "calm",
  };

  test("goes upstream byte for byte, and its answer comes back untouched", async () => {
    paddock.model.play(message);
    const body = `${JSON.stringify(PLAIN, null, 1).slice(0, -1)}, "novel": [1.0, 18446744073709551617], "thread": {"type": "create"}}`;
    expect(await (await post(paddock.dev, body)).json()).toEqual(message);
    expect(paddock.model.requests[0].raw).toBe(body);
  });

  test("streams every event, unknown ones too", async () => {
    const turn = { ...message, events: [{ type: "weather_report" }] };
    paddock.model.play(turn);
    const events = eventsIn(await (await post(paddock.dev, { ...PLAIN, stream: true })).text());
    expect(events).toEqual(eventsOf(turn));
  });

  test("streams as it comes, and leaving cancels it", async () => {
    paddock.model.play({ content: [say("Early words")], fault: "stall" });
    for await (const event of await paddock.create({ ...PLAIN, stream: true })) {
      if (event.type === "content_block_delta") break;
    }
    await expect.poll(() => paddock.model.requests[0].closed).toBe(true);
  });

  test("keeps all its betas", async () => {
    paddock.model.play([say("Hi.")]);
    await paddock.client.beta.messages.create({ ...PLAIN, betas: ["advanced-tool-use-2025-11-20", "new-2027-01-01"] });
    expect(paddock.model.requests[0].headers["anthropic-beta"]).toBe("advanced-tool-use-2025-11-20,new-2027-01-01");
  });
});

describe.each([
  ["with no code tool", PLAIN],
  ["with the code tool", ask()],
])("%s", (_, params) => {
  test("the client's key and other headers stay at the gateway", async () => {
    paddock.model.play([say("Hi.")]);
    const headers = { "x-api-key": CLIENT_KEY, cookie: CLIENT_KEY, "anthropic-workspace-id": CLIENT_KEY };
    await paddock.create(params, { headers });
    expect(paddock.model.requests[0].headers.authorization).toBe(`Bearer ${UPSTREAM_KEY}`);
    expect(JSON.stringify(paddock.model.requests)).not.toContain(CLIENT_KEY);
  });

  describe.each(["create", "stream"])("through %s", (way) => {
    const failure = (turn) => {
      paddock.model.play(turn);
      return failureOf(WAYS[way](paddock.client, params));
    };

    test.each([
      [429, "rate_limit_error"],
      [529, "overloaded_error"],
    ])("a %i keeps its status, body and retry-after, and is not retried", async (status, type) => {
      const failed = await failure({ status, body: error(type), headers: { "retry-after": "17" } });
      expect([failed.status, failed.body, failed.headers.get("retry-after")]).toEqual([status, error(type), "17"]);
      expect(paddock.model.requests).toHaveLength(1);
    });

    test("an answer that is cut is an error", async () => {
      expect(await failure({ content: [say("Half")], fault: "cut" })).toMatchObject({
        type: "api_error",
        message: expect.stringMatching(/^The model('s answer broke off| could not be reached)/),
      });
    });
  });

  test.each([
    ["ends early", "end", { type: "api_error", message: expect.stringContaining("before message_stop") }],
    ["fails", { type: "overloaded_error", message: "Not now." }, { type: "overloaded_error", message: "Not now." }],
  ])("a stream that %s ends in an error event", async (_, fault, error) => {
    paddock.model.play({ content: [say("Half")], fault });
    const events = eventsIn(await (await post(paddock.dev, { ...params, stream: true })).text());
    expect([events[0].type, events.at(-1)]).toMatchObject(["message_start", { type: "error", error }]);
  });

  test("an error that is no JSON keeps its body, and a redirect is not followed", async () => {
    const html = { "content-type": "text/html" };
    paddock.model.play(
      { status: 503, body: "<h1>Down</h1>", headers: html },
      { status: 307, body: "", headers: { location: paddock.model.url } },
      { status: 200, body: "<h1>Hello</h1>", headers: html },
    );
    const down = await post(paddock.dev, params);
    expect([down.status, await down.text()]).toEqual([503, "<h1>Down</h1>"]);
    expect((await failureOf(paddock.create(params))).status).toBe(502);
    expect(await failureOf(paddock.create(params))).toMatchObject({
      status: 502,
      message: expect.stringContaining("not a JSON object"),
    });
    expect(paddock.model.requests).toHaveLength(3);
  });
});

test("an upstream that stalls times out, and holds up no other request", async () => {
  const stall = { content: [say("Half")], fault: "stall" };
  paddock.model.play(stall, stall, stall, stall, [say("Hi.")]);
  const stalled = [PLAIN, ask()].flatMap((params) =>
    [WAYS.create, WAYS.stream].map((way) => failureOf(way(paddock.client, params))),
  );
  await expect.poll(() => paddock.model.requests.length).toBe(4);
  expect((await paddock.create(ask())).content).toEqual([say("Hi.")]);
  expect(await Promise.all(stalled)).toMatchObject(
    Array(4).fill({ type: "timeout_error", message: "The model sent nothing for 2s." }),
  );
  await expect.poll(() => paddock.model.requests.every(({ closed }) => closed)).toBe(true);
});

test.each(["create", "stream"])(
  "%s: a failure after code has run leaves no container that the client cannot know",
  async (way) => {
    const before = await paddock.containers();
    paddock.model.play([python("print(1)")], { status: 529, body: error("overloaded_error") });
    const failed = await failureOf(WAYS[way](paddock.client, ask()));
    expect([failed.status, failed.body]).toEqual([way === "create" ? 529 : undefined, error("overloaded_error")]);
    expect(await paddock.containers()).toEqual(before);
  },
);

test("code in a stream that is cut is not run", async () => {
  paddock.model.play(
    [python("ran = False")],
    repeat,
    { content: [python("ran = True"), say("Half")], fault: "end" },
    [python("print(ran)")],
    repeat,
  );
  const container = (await paddock.create(ask())).container.id;
  await failureOf(WAYS.stream(paddock.client, ask({ container })));
  expect(outcomesOf(await paddock.create(ask({ container })))[0].stdout).toBe("False\n");
});

test("with requireBetaHeader, only a code_execution_20250825 caller needs the header", async () => {
  const params = ask({ tools: [CODE, tool("lookup", ["code_execution_20250825"])] });
  paddock.model.play([python(ONE_LOOKUP)], repeat);
  expect(await failureOf(paddock.create(params))).toMatchObject({
    status: 400,
    message: expect.stringContaining("missing_beta_header"),
  });
  const paused = await paddock.client.beta.messages.create({ ...params, betas: ["advanced-tool-use-2025-11-20"] });
  expect((await paddock.create(follow(ask(), paused, answersTo(paused)))).stop_reason).toBe("end_turn");
});

test("the Models API passes through, and no ID leads elsewhere", async () => {
  paddock.model.play();
  expect((await paddock.client.models.list({ limit: 5 })).data).toMatchObject([{ id: MODEL }]);
  expect((await paddock.client.models.retrieve(MODEL)).id).toBe(MODEL);
  expect((await fetch(`${paddock.dev.url}/v1/models/..%2Ffiles`)).status).toBe(404);
  expect(paddock.model.requests.map(({ path }) => path)).toEqual(["/v1/models?limit=5", `/v1/models/${MODEL}`]);
});

test("the metric counts the tokens of every kind of request", async () => {
  const outputTokens = async () => {
    const metrics = await (await fetch(`${paddock.dev.url}/metrics`)).text();
    return Number(/^paddock_model_tokens_total\{.*kind="output".*\} (\d+)$/m.exec(metrics)?.[1] ?? 0);
  };
  paddock.model.play();
  const before = await outputTokens();
  for (const params of [PLAIN, ask()]) for (const way of [WAYS.create, WAYS.stream]) await way(paddock.client, params);
  expect(await outputTokens()).toBe(before + 4 * USAGE.output_tokens);
});
