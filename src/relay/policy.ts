import { messageOf } from "../protocol/errors.ts";
import { isObject, parseJson, stringifyJson } from "../protocol/json.ts";
import type { Principal } from "../protocol/keys.ts";
import { LIMITS } from "../protocol/limits.ts";
import { formatSize } from "../protocol/size.ts";
import type { ToolDefinition, WorkerTool } from "../protocol/tools.ts";
import type { RunTools } from "./runner.ts";
import { type Checker, compileSchema, TOO_SLOW } from "./schema.ts";

export type Verdict =
  /** `json` is the checked value printed again, so that no worker's parser can read something else into it. */
  | { to: "worker"; tool: WorkerTool; json: string }
  | { to: "client"; input: unknown }
  | { to: "nobody"; status: "invalid_tool_input" | "tool_not_allowed"; message: string };

export function mayUseToolset({ toolsets }: Principal, toolset: string): boolean {
  return toolsets.includes("*") || toolsets.includes(toolset);
}

/** Decides where each of a run's calls may go. */
export class ToolPolicy {
  readonly #tools = new Map<string, { definition: ToolDefinition; worker?: WorkerTool; check?: Checker }>();
  /** Once one check has run out of time the run gets no more, or it could stall the gateway once per call. */
  #tooSlow: string | undefined;

  constructor(tools: RunTools, principal: Principal) {
    for (const definition of tools.client) this.#tools.set(definition.name, { definition });
    for (const worker of tools.worker) {
      if (mayUseToolset(principal, worker.toolset)) this.#tools.set(worker.name, { definition: worker, worker });
    }
  }

  /** The toolset that serves a tool; `client` for one that the client answers; nothing for any other name. */
  routeOf(name: string): string | undefined {
    const tool = this.#tools.get(name);
    return tool && (tool.worker?.toolset ?? "(client)");
  }

  judge(name: string, bytes: Buffer): Verdict {
    const tool = this.#tools.get(name);
    if (!tool)
      return {
        to: "nobody",
        status: "tool_not_allowed",
        message: `tool_not_allowed: code may not call "${name}" in this run`,
      };
    if (this.#tooSlow) return invalidInput(name, `not checked, because earlier in this run ${this.#tooSlow}`);
    if (bytes.length > LIMITS.payloadBytes)
      return invalidInput(name, `the input is over ${formatSize(LIMITS.payloadBytes)}`);
    let input: unknown;
    try {
      input = parseJson(bytes.toString());
      tool.check ??= compileSchema(tool.definition.input_schema);
    } catch (error) {
      return invalidInput(name, messageOf(error));
    }
    if (!isObject(input)) return invalidInput(name, "the input must be an object");
    const json = stringifyJson(input);
    const problem = tool.check(input, json);
    if (problem?.startsWith(TOO_SLOW)) this.#tooSlow = problem;
    if (problem) return invalidInput(name, problem);
    return tool.worker ? { to: "worker", tool: tool.worker, json } : { to: "client", input };
  }
}

export function invalidInput(tool: string, problem: string): Verdict & { to: "nobody" } {
  return { to: "nobody", status: "invalid_tool_input", message: `invalid_tool_input: ${tool}: ${problem}` };
}
