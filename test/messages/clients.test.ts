import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { createAnthropic, forwardAnthropicContainerIdFromLastStep } from "@ai-sdk/anthropic";
import { betaTool } from "@anthropic-ai/sdk/helpers/beta/json-schema";
import { generateText, stepCountIs, streamText, tool } from "ai";
import { expect, test } from "vitest";
import { z } from "zod";
import { bash, MODEL, python, say } from "../support/scripted-model.ts";
import { ask, CLIENT_KEY, CODE, LOOKUP, repeat, THREE_LOOKUPS, usePaddock } from "./conversation.ts";

const paddock = usePaddock();

test.each([false, true])("toolRunner finishes with its defaults (stream: %s)", async (stream) => {
  const steps = Array.from({ length: 10 }, () => [python("pass")]);
  paddock.model.play(...steps, [python(THREE_LOOKUPS)], repeat);
  const keys = [];
  const run = ({ key }) => {
    keys.push(key);
    return key.toUpperCase();
  };
  const lookup = {
    ...betaTool({ name: "lookup", description: "Looks up.", inputSchema: LOOKUP.input_schema, run }),
    allowed_callers: [CODE.type],
  };
  const last = await paddock.client.beta.messages.toolRunner(ask({ tools: [CODE, lookup], stream }));
  expect(last.content.at(-1).text).toBe("A B C\n");
  expect(keys).toEqual(["a", "b", "c"]);
  expect(paddock.model.requests).toHaveLength(12);
});

test.each(["create", "stream"])("the Python SDK finishes sequential and parallel pauses through %s", async (way) => {
  paddock.model.play([say("Looking."), python(THREE_LOOKUPS)], repeat);
  const script = new URL("./python_client.py", import.meta.url).pathname;
  const { stdout } = await promisify(execFile)(".venv/bin/python", [
    script,
    paddock.dev.url,
    way,
    JSON.stringify(ask()),
  ]);
  expect(JSON.parse(stdout)).toEqual({ pauses: [["a"], ["b", "c"]], text: "A B C\n" });
});

test.each([
  ["generateText", generateText],
  ["streamText", streamText],
])("the Vercel AI SDK finishes sequential and parallel pauses through %s", async (_, generate) => {
  paddock.model.play([bash("echo hello")], [say("Looking."), python(THREE_LOOKUPS)], repeat);
  const anthropic = createAnthropic({ baseURL: `${paddock.dev.url}/v1`, apiKey: CLIENT_KEY });
  const outcome = await generate({
    model: anthropic(MODEL),
    prompt: "Go.",
    maxOutputTokens: 4000,
    maxRetries: 0,
    stopWhen: stepCountIs(10),
    prepareStep: forwardAnthropicContainerIdFromLastStep,
    tools: {
      code_execution: anthropic.tools.codeExecution_20260120(),
      lookup: tool({
        inputSchema: z.object({ key: z.string() }),
        execute: async ({ key }) => key.toUpperCase(),
        providerOptions: { anthropic: { allowedCallers: [CODE.type] } },
      }),
    },
  });
  expect(await outcome.text).toBe("A B C\n");
  const lookups = (await outcome.steps).map((step) => step.toolCalls.flatMap(({ input }) => input.key ?? []));
  expect(lookups).toEqual([["a"], ["b", "c"], []]);
  const [, before, after] = paddock.model.requests.map(({ body }) => body.messages);
  expect(after.slice(0, before.length)).toEqual(before);
});
