/** The loop by hand: the code pauses whenever it waits on the client, and each request carries it further. */
import type Anthropic from "@anthropic-ai/sdk";
import { clientTools } from "./client-tools.ts";
import { client, codeExecution, model, printAnswer, question } from "./question.ts";

const tools = [codeExecution, ...clientTools];
const messages: Anthropic.Beta.BetaMessageParam[] = [{ role: "user", content: question }];

let message = await client.beta.messages.create({ model, max_tokens: 8192, tools, messages });
while (message.stop_reason === "tool_use" || message.stop_reason === "pause_turn") {
  messages.push({ role: "assistant", content: message.content });
  const calls = message.content.filter((block) => block.type === "tool_use");
  if (calls.length > 0) messages.push({ role: "user", content: await Promise.all(calls.map(answer)) });
  const container = message.container?.id;
  message = await client.beta.messages.create({ model, max_tokens: 8192, tools, messages, container });
}
printAnswer(message);

async function answer(call: Anthropic.Beta.BetaToolUseBlock): Promise<Anthropic.Beta.BetaToolResultBlockParam> {
  const tool = clientTools.find(({ name }) => name === call.name);
  if (!tool) throw new Error(`There is no tool ${call.name}.`);
  return { type: "tool_result", tool_use_id: call.id, content: await tool.run(call.input as never) };
}
