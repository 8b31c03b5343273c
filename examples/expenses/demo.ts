/** `npm run demo`: starts Paddock on this machine, finds who is over budget, and shows what went where. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import Anthropic from "@anthropic-ai/sdk";
import { openDatabase, overBudgetReport } from "./database.ts";

const QUESTION = "Which employees are over their yearly budget, and by how much?";
const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));

interface Outcome {
  code: string;
  stdout: string;
  answer?: string;
}

/** With no model: the code is ours. */
async function runOurCode(url: string): Promise<Outcome> {
  const code = readFileSync(here("over_budget.py"), "utf8");
  const response = await fetch(`${url}/v1/executions`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ code, toolsets: ["expenses"] }),
  });
  const execution = (await response.json()) as { result?: { return_code?: number; stdout: string } };
  if (execution.result?.return_code !== 0) throw new Error(`The run failed: ${JSON.stringify(execution)}`);
  return { code, stdout: execution.result.stdout };
}

/** With a model: it writes the code, and the whole job is one request. */
async function askTheModel(url: string): Promise<Outcome> {
  const client = new Anthropic({ baseURL: url, apiKey: "unused", defaultHeaders: { "paddock-toolsets": "expenses" } });
  const { content } = await client.messages.create({
    model: process.env.MODEL ?? "claude-sonnet-5-5",
    max_tokens: 8192,
    tools: [{ type: "code_execution_20260120", name: "code_execution" }],
    messages: [{ role: "user", content: QUESTION }],
  });
  const outcome = { code: "", stdout: "", answer: "" };
  for (const block of content) {
    if (block.type === "text") outcome.answer += `${block.text}\n`;
    if (block.type === "server_tool_use") outcome.code += `${(block.input as { code?: string }).code ?? ""}\n`;
    if (block.type === "code_execution_tool_result" && "stdout" in block.content)
      outcome.stdout += block.content.stdout;
  }
  return outcome;
}

function show(title: string, text: string): void {
  console.log(`\n${title}\n${text.trimEnd().replace(/^(?=.)/gm, "    ")}`);
}

const paddock = spawn(
  process.execPath,
  [here("../../src/cli/main.ts"), "dev", "--port=0", "--worker", here("worker.ts")],
  {
    env: { ...process.env, PADDOCK_LOG_LEVEL: "info" },
    stdio: ["ignore", "pipe", "pipe"],
  },
);
const closed = once(paddock, "close");

// The gateway's audit log has one line per tool call.
const calls: { tool: string; resultBytes?: number }[] = [];
createInterface(paddock.stderr).on("line", (line) => {
  if (!line.startsWith("{")) console.error(line);
  else if (JSON.parse(line).msg === "tool call") calls.push(JSON.parse(line));
});

const [banner] = await Promise.race([once(paddock.stdout, "data"), closed]);
const url = /http:\S+/.exec(`${banner}`)?.[0] ?? process.exit(1);
const withModel = Boolean(process.env.ANTHROPIC_API_KEY);
const { code, stdout, answer } = await (withModel ? askTheModel(url) : runOurCode(url)).finally(() => paddock.kill());
await closed;

const bytes = (count: number) => `${count.toLocaleString("en")} bytes`;
const total = (some: typeof calls) => some.reduce((sum, { resultBytes = 0 }) => sum + resultBytes, 0);
const perTool = [...new Set(calls.map(({ tool }) => tool))].map((name) => {
  const made = calls.filter(({ tool }) => tool === name);
  return `${`${made.length}`.padStart(3)} × ${name.padEnd(16)}${bytes(total(made)).padStart(14)}`;
});

console.log(`\n${QUESTION}`);
show(
  withModel
    ? "The model wrote:"
    : "This ran in a sandbox with no network (set ANTHROPIC_API_KEY, and a model writes it):",
  code,
);
show(`It made ${calls.length} calls over NATS to a worker on SQLite:`, perTool.join("\n"));
show(`${bytes(total(calls))} stayed in the sandbox, and ${bytes(Buffer.byteLength(stdout))} came out:`, stdout);

const expected = overBudgetReport(openDatabase());
if (answer !== undefined) {
  show("The model answered:", answer);
  show("SQL alone gives:", expected);
} else if (stdout === expected) {
  console.log("\nSQL alone gives the same answer.");
} else {
  show("That is wrong. SQL alone gives:", expected);
  process.exitCode = 1;
}
