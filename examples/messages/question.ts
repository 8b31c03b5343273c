/** What the three examples share. Only the base URL and the key tell this client from one for the hosted API. */
import Anthropic from "@anthropic-ai/sdk";

export const client = new Anthropic({
  baseURL: process.env.PADDOCK_URL ?? "http://127.0.0.1:8080",
  apiKey: process.env.PADDOCK_API_KEY ?? "paddock dev needs no key",
});

export const model = process.env.MODEL ?? "claude-sonnet-5-5";
export const question = "Which employees are over their budget this year, and by how much?";
export const codeExecution = { type: "code_execution_20260120", name: "code_execution" } as const;

export function printAnswer(message: Anthropic.Message | Anthropic.Beta.BetaMessage): void {
  const last = message.content.at(-1);
  console.log(last?.type === "text" ? last.text : `The model stopped with ${message.stop_reason}.`);
}
