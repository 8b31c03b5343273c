import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { parseJson, stringifyJson } from "../../src/protocol/json.ts";

export const MAIN = fileURLToPath(new URL("../../src/cli/main.ts", import.meta.url));

/** The environment of a process under test: it runs from source, and has no real model to talk to. */
export function testEnv(env = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(ANTHROPIC|PADDOCK)_/.test(name));
  return { ...Object.fromEntries(inherited), NODE_OPTIONS: "--conditions=paddock-source", ...env };
}

/** Paddock's HTTP API. Integers past 2^53 are bigints. */
export function clientOf(url, defaultHeaders = {}) {
  async function request(method, path, body = undefined, headers = {}) {
    const response = await fetch(url + path, {
      method,
      headers: { ...(body !== undefined && { "content-type": "application/json" }), ...defaultHeaders, ...headers },
      body: body === undefined || typeof body === "string" ? body : stringifyJson(body),
    });
    const text = await response.text();
    const isJson = response.headers.get("content-type")?.includes("json");
    return { status: response.status, headers: response.headers, body: isJson ? parseJson(text) : text };
  }
  async function ok(method, path, body = undefined) {
    const response = await request(method, path, body);
    if (response.status !== 200)
      throw new Error(`${method} ${path}: ${response.status} ${stringifyJson(response.body)}`);
    return response.body;
  }
  const execute = (body) => ok("POST", "/v1/executions", body);
  return {
    url,
    request,
    /** The body of a 200. Any other status throws. */
    ok,
    execute,
    /** What the code prints. A run that does not end well throws. */
    async stdout(body) {
      const execution = await execute(body);
      if (execution.result?.return_code !== 0) throw new Error(`the run failed: ${stringifyJson(execution)}`);
      return execution.result.stdout;
    },
  };
}

/** Starts a Node process and keeps what it prints. */
export function startProcess(args, env = {}, command = process.execPath) {
  const child = spawn(command, args, { env: testEnv(env), stdio: ["ignore", "pipe", "pipe"] });
  const exited = once(child, "exit");
  const chunks = [];
  for (const stream of [child.stdout, child.stderr]) stream.setEncoding("utf8").on("data", (text) => chunks.push(text));
  const output = () => chunks.join("");
  return {
    process: child,
    exited,
    output,
    /** The JSON lines so far. They are written in batches, so poll. */
    logs: () =>
      output()
        .split("\n")
        .slice(0, -1)
        .filter((line) => line.startsWith("{"))
        .map((line) => JSON.parse(line)),
    async waitFor(pattern) {
      for (;;) {
        const match = pattern.exec(output());
        if (match) return match;
        if (child.stderr.readableEnded) throw new Error(`it ended before printing ${pattern}:\n${output()}`);
        await new Promise((resolve) => setTimeout(resolve, 10));
      }
    },
    async stop(signal = "SIGTERM") {
      child.kill(signal);
      await exited;
    },
  };
}

/** A real `paddock dev` on a free port. `workers` are module paths. */
export async function startDev({ workers = [], args = [], env = {} } = {}) {
  const dev = startProcess(
    [MAIN, "dev", "--port", "0", ...workers.flatMap((file) => ["--worker", file]), ...args],
    env,
  );
  const [, url, natsUrl] = await dev.waitFor(/listening on (\S+)\n.*PADDOCK_NATS_URL=(\S+)\n/);
  return { ...dev, ...clientOf(url), natsUrl };
}
