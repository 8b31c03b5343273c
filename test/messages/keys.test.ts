import Anthropic, { toFile } from "@anthropic-ai/sdk";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { defineTool, z } from "../../src/worker/index.ts";
import { python, say, startScriptedModel } from "../support/scripted-model.ts";
import { keyOf, serveIn, startStack } from "../support/stack.ts";
import {
  answersTo,
  ask,
  converse,
  failureOf,
  follow,
  ONE_LOOKUP,
  outcomesOf,
  repeat,
  THREE_LOOKUPS,
  UPSTREAM_KEY,
} from "./conversation.ts";

const keys = [
  { name: "main", tenant: "one", defaultToolsets: ["sales"] },
  { name: "stranger", tenant: "two" },
  { name: "few", tenant: "three", limits: { containers: 1 } },
];
let model;
let stack;
let worker;

beforeAll(async () => {
  vi.stubEnv("ANTHROPIC_API_KEY", UPSTREAM_KEY);
  model = await startScriptedModel({ key: UPSTREAM_KEY });
  stack = await startStack({ keys, gateways: 2, model: { kind: "anthropic", url: model.url, timeout: 60_000 } });
  worker = await serveIn(stack, "sales", [
    defineTool({ name: "total", description: "", input: z.object({}), run: () => "7" }),
  ]);
});
afterAll(async () => {
  await worker?.close();
  await stack?.stop();
  await model?.stop();
});

const as = (name, gateway = 0) =>
  new Anthropic({ baseURL: stack.gateways[gateway].url, apiKey: keyOf(name), maxRetries: 0 });

test("a run finishes with each request sent to the other gateway, and with the key's default toolsets", async () => {
  model.play([python(`${THREE_LOOKUPS}\nprint(await total({}))`)], repeat);
  let sent = 0;
  const { last } = await converse((params) => as("main", sent++ % 2).messages.create(params), ask());
  expect(last.content.at(-1).text).toBe("A B C\n7\n");
  expect(JSON.stringify(model.requests)).not.toContain(keyOf("main"));
});

test("another tenant can neither use a container, nor answer its run, nor restart it", async () => {
  model.play([python(ONE_LOOKUP)], [python("print('mine')")], repeat);
  const paused = await as("main").messages.create(ask());
  const stranger = as("stranger").messages;
  expect((await failureOf(stranger.create(ask({ container: paused.container.id })))).status).toBe(404);
  expect(
    (
      await failureOf(
        stranger.create(
          follow(
            ask(),
            paused,
            answersTo(paused, () => "forged"),
          ),
        ),
      )
    ).status,
  ).toBe(404);
  const response = await as("main").messages.create(follow(ask(), paused, answersTo(paused)));
  expect(outcomesOf(response)[0].stdout).toBe("A\n");
});

test("another tenant's file is not found", async () => {
  const file = await as("main").beta.files.upload({ file: await toFile(Buffer.from("1"), "a.txt") });
  const messages = [{ role: "user", content: [say("Read it."), { type: "container_upload", file_id: file.id }] }];
  expect((await failureOf(as("stranger").messages.create(ask({ messages })))).status).toBe(404);
});

test("code that would take a key past its containers is a 429 with retry-after", async () => {
  model.play([python("1")], repeat, [python("2")]);
  await as("few").messages.create(ask());
  const { status, headers } = await failureOf(as("few").messages.create(ask()));
  expect([status, Number(headers.get("retry-after")) > 0]).toEqual([429, true]);
});
