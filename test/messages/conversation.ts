/** A real `paddock dev` in front of the scripted model, and the client's side of a conversation. */
import Anthropic from "@anthropic-ai/sdk";
import { afterAll, beforeAll } from "vitest";
import { startDev } from "../support/dev.ts";
import { lastText, MODEL, say, startScriptedModel } from "../support/scripted-model.ts";

export const UPSTREAM_KEY = "upstream-key";
export const CLIENT_KEY = "client-key";
export const WORKER = new URL("./worker.ts", import.meta.url).pathname;

export const CODE = { type: "code_execution_20260120", name: "code_execution" };

export const tool = (name, allowed_callers, fields = {}) => ({
  name,
  description: `The ${name} tool.`,
  input_schema: { type: "object", properties: { key: { type: "string" } }, required: ["key"] },
  allowed_callers,
  ...fields,
});
export const LOOKUP = tool("lookup", [CODE.type]);
export const NOTIFY = tool("notify", undefined);

/** One pause for one call, then one for two. */
export const THREE_LOOKUPS = `import asyncio
first = await lookup({"key": "a"})
rest = await asyncio.gather(lookup({"key": "b"}), lookup({"key": "c"}))
print(first, *rest)`;

export const ONE_LOOKUP = `print(await lookup({"key": "a"}))`;

/** A turn in which the model says what it was last given. */
export const repeat = (body) => [say(lastText(body))];

/** Starts both before the file's tests. The fields are there once tests run. */
export function usePaddock(options = {}) {
  const paddock = {};
  beforeAll(async () => {
    paddock.model = await startScriptedModel({ key: UPSTREAM_KEY });
    const env = { PADDOCK_UPSTREAM_URL: paddock.model.url, ANTHROPIC_API_KEY: UPSTREAM_KEY };
    paddock.dev = await startDev({ ...options, env });
    paddock.client = clientOf(paddock.dev);
    paddock.create = (params, options) => paddock.client.messages.create(params, options);
    paddock.containers = async () => (await paddock.client.get("/v1/containers")).data.map(({ id }) => id);
  });
  afterAll(async () => {
    await paddock.dev?.stop();
    await paddock.model?.stop();
  });
  return paddock;
}

export const clientOf = (dev) => new Anthropic({ baseURL: dev.url, apiKey: CLIENT_KEY, maxRetries: 0 });

/** Each way in which the SDK asks for one message. */
export const WAYS = {
  create: (client, params, options) => client.messages.create(params, options),
  "beta.create": (client, params, options) => client.beta.messages.create(params, options),
  stream: (client, params, options) => client.messages.stream(params, options).finalMessage(),
  "beta.stream": (client, params, options) => client.beta.messages.stream(params, options).finalMessage(),
};

export const ask = (fields = {}) => ({
  model: MODEL,
  max_tokens: 4000,
  tools: [CODE, LOOKUP, NOTIFY],
  messages: [{ role: "user", content: "Go." }],
  ...fields,
});

/** The request that follows a response, with `content` as the user's next message if there is any. */
export const follow = (params, response, content) => ({
  ...params,
  container: response.container?.id ?? params.container,
  messages: [
    ...params.messages,
    { role: "assistant", content: response.content },
    ...(content === undefined ? [] : [{ role: "user", content }]),
  ],
});

export const result = (call, content, fields) => ({ type: "tool_result", tool_use_id: call.id, content, ...fields });
export const callsOf = (response) => response.content.filter(({ type }) => type === "tool_use");
export const answersTo = (response, answer = ({ input }) => input.key.toUpperCase()) =>
  callsOf(response).map((call) => result(call, answer(call)));
export const typesOf = (response) => response.content.map(({ type }) => type);
export const outcomesOf = (response) =>
  response.content.filter(({ type }) => type.endsWith("_tool_result")).map(({ content }) => content);

/** Answers calls until the turn ends. Gives each response, and the request that drew the last. */
export async function converse(send, first, answer) {
  const responses = [];
  for (let params = first; responses.length < 50; ) {
    const last = await send(params);
    responses.push(last);
    if (last.stop_reason !== "tool_use") return { responses, last, params };
    params = follow(params, last, answersTo(last, answer));
  }
  throw new Error("the turn did not end within 50 responses");
}

/** The error that a request fails with, as `{status, type, message, details, headers}`. */
export async function failureOf(request) {
  const error = await request.then(
    (response) => Promise.reject(new Error(`expected a failure, and got ${JSON.stringify(response)}`)),
    (error) => error,
  );
  return { status: error.status, headers: error.headers, body: error.error, ...error.error?.error };
}

/** Posts a body without the SDK, for tests of the bytes themselves. */
export const post = (dev, body, { path = "/v1/messages", signal } = {}) =>
  fetch(dev.url + path, {
    method: "POST",
    headers: { "content-type": "application/json", "anthropic-version": "2023-06-01" },
    body: typeof body === "string" ? body : JSON.stringify(body),
    signal,
  });

/** A stream's events. Throws unless each frame is an `event:` line that matches its data's type, and that data. */
export function eventsIn(text) {
  const frames = text.split("\n\n");
  if (frames.pop() !== "") throw new Error("the stream ends inside a frame");
  return frames.map((frame) => {
    const [, name, data] = /^event: (.+)\ndata: (.+)$/.exec(frame);
    const event = JSON.parse(data);
    if (event.type !== name) throw new Error(`a frame named ${name} holds a ${event.type}`);
    return event;
  });
}
