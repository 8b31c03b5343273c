import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import Anthropic from "@anthropic-ai/sdk";
import { openDatabase, overBudgetReport } from "../../../examples/expenses/database.ts";
import { call, lastText, MODEL, python, say, startScriptedModel } from "../../support/scripted-model.ts";
import { compare, interleave, post, postWithFetch, report } from "../measure.ts";
import { HEADERS, here, withRig } from "./rig.ts";

const CODE_TOOL = { type: "code_execution_20260120", name: "code_execution" };
const ASK = {
  name: "ask",
  input_schema: { type: "object", properties: { n: { type: "integer" } } },
  allowed_callers: [CODE_TOOL.type],
};
const request = (fields) => JSON.stringify({ model: MODEL, max_tokens: 4096, ...fields });
const user = (content) => ({ role: "user", content });

/** A conversation whose code pauses `count` times. Gives the body and the time of each continuation that paused again. */
export async function pauses({ dev, container }, count, send = post) {
  const messages = [user(`\`\`\`python\nprint(sum([int(await ask(n)) for n in range(${count})]))\n\`\`\``)];
  const continuations = [];
  for (;;) {
    const body = request({ tools: [CODE_TOOL, ASK], container, messages });
    const { text, ms } = await send(`${dev.url}/v1/messages`, body, HEADERS);
    const { content, stop_reason } = JSON.parse(text);
    if (stop_reason === "end_turn") {
      assert.equal(content[0].content.stdout, `${(count * (count - 1)) / 2}\n`);
      return continuations;
    }
    if (messages.length > 1) continuations.push({ body, ms });
    const { id, input } = content.at(-1);
    messages.push(
      { role: "assistant", content },
      user([{ type: "tool_result", tool_use_id: id, content: `${input.n}` }]),
    );
  }
}

/**
 * The client's own time is on both sides of these ratios, so each is given for several clients. They all take turns:
 * one that went first would meet a gateway that V8 is still compiling.
 */
const withEachClient = (clients, { title, rounds, target }, sidesOf) =>
  withRig(async (rig) => {
    const sides = Object.entries(clients).flatMap(([client, send]) =>
      Object.entries(sidesOf(rig, send)).map(([side, measure]) => [`${client}\t${side}`, measure]),
    );
    const samples = Object.entries(await interleave(rounds, Object.fromEntries(sides), rounds));
    for (const [client, own] of Map.groupBy(samples, ([name]) => name.split("\t")[0])) {
      compare(
        `${title}, from ${client}`,
        Object.fromEntries(own.map(([name, ms]) => [name.split("\t")[1], ms])),
        target,
      );
    }
  });
const BARE_CLIENTS = { fetch: postWithFetch, "node:http": post };

const sdks = new Map();

async function streamWithSdk(url, body) {
  if (!sdks.has(url)) sdks.set(url, new Anthropic({ baseURL: new URL(url).origin, apiKey: "scripted", maxRetries: 0 }));
  const began = performance.now();
  let [text, firstByte] = ["", undefined];
  for await (const event of await sdks.get(url).messages.create(JSON.parse(body))) {
    firstByte ??= performance.now() - began;
    text += JSON.stringify(event);
  }
  return { text, firstByte };
}

export const pause = () =>
  withEachClient(
    BARE_CLIENTS,
    { title: "One pause and continuation", rounds: 150, target: { atMost: 6 } },
    (rig, send) => {
      let last;
      return {
        async "through /v1/messages"() {
          last = await pauses(rig, 20, send);
          return last.map(({ ms }) => ms);
        },
        async "bare HTTP, same bodies"() {
          last ??= await pauses(rig, 20, send);
          const samples = [];
          for (const { body } of last) {
            const { text, ms } = await send(rig.bareUrl, body, HEADERS);
            assert.equal(text, "5");
            samples.push(ms);
          }
          return samples;
        },
      };
    },
  );

export const passthrough = () =>
  withEachClient(
    { "the Anthropic SDK": streamWithSdk, ...BARE_CLIENTS },
    { title: "First byte of a streamed request with no code tool", rounds: 10, target: { atMost: 3 } },
    ({ dev, modelUrl }, send) => {
      const firstBytes = (url) => async () => {
        const samples = [];
        while (samples.length < 200) {
          const { text, firstByte } = await send(
            `${url}/v1/messages`,
            request({ stream: true, messages: [user("hi")] }),
            HEADERS,
          );
          assert.match(text, /"text":"h".*"text":"i".*message_stop/s);
          samples.push(firstByte);
        }
        return samples;
      };
      return { "through Paddock": firstBytes(dev.url), "straight to the model": firstBytes(modelUrl) };
    },
  );

/** The direct job is as cheap as it can be: the model asks for all budgets and expenses in one turn. */
export async function bytes() {
  const { tools } = await import("../../../examples/expenses/tools.ts");
  const answer = overBudgetReport(openDatabase());
  const question = user("Which employees are over their yearly budget?");
  const model = await startScriptedModel();
  const sent = () => [model.requests.reduce((sum, { raw }) => sum + Buffer.byteLength(raw), 0), model.requests.length];

  async function fromCode({ dev }) {
    model.play([python(readFileSync(here("../../../examples/expenses/over_budget.py"), "utf8"))], (body) => [
      say(lastText(body)),
    ]);
    const { text } = await post(`${dev.url}/v1/messages`, request({ tools: [CODE_TOOL], messages: [question] }), {
      ...HEADERS,
      "paddock-toolsets": "expenses",
    });
    assert.ok(JSON.parse(text).content.at(-1).text.includes(answer.trim()));
    return sent();
  }

  async function directly({ dev }) {
    const everything = (body) => {
      const employees = JSON.parse(lastText(body));
      const levels = [...new Set(employees.map(({ level }) => level))];
      return [
        ...levels.map((level) => call("get_budget", { level })),
        ...employees.map(({ id }) => call("get_expenses", { employee_id: id })),
      ];
    };
    model.play([call("list_employees", {})], everything, [say(answer)]);
    const definitions = tools.map(({ definition: { idempotent: _, ...definition } }) => definition);
    const resultOf = async ({ id, name, input }) => {
      const value = await tools.find(({ definition }) => definition.name === name).call(input, {});
      return { type: "tool_result", tool_use_id: id, content: JSON.stringify(value) };
    };
    for (const messages = [question]; ; ) {
      const { content, stop_reason } = JSON.parse(
        (await post(`${dev.url}/v1/messages`, request({ tools: definitions, messages }), HEADERS)).text,
      );
      if (stop_reason === "end_turn") return sent();
      messages.push({ role: "assistant", content }, user(await Promise.all(content.map(resultOf))));
    }
  }

  const options = { workers: [here("../../../examples/expenses/worker.ts")], modelUrl: model.url };
  const [code, direct] = await withRig(async (rig) => [await fromCode(rig), await directly(rig)], options).finally(
    model.stop,
  );
  report(`Fewer bytes to the model (${code[0]} against ${direct[0]} with direct calls)`, direct[0] / code[0], "×", {
    atLeast: 10,
  });
  report(`Samplings (against ${direct[1]})`, code[1], "", { atMost: 2 });
}
