import type { Tool as McpTool } from "@modelcontextprotocol/sdk/types.js";
import type { Logger } from "pino";
import { messageOf } from "../../protocol/errors.ts";
import { serve, type Worker } from "../serve.ts";
import { defineTool, type Tool } from "../tool.ts";
import { type McpServer, McpSession } from "./session.ts";
import {
  describeTool,
  isServed,
  matches,
  resultText,
  servedName,
  type ToolFilter,
  withRawIntegers,
} from "./translate.ts";

export interface McpOptions extends ToolFilter {
  toolset: string;
  server: McpServer;
  concurrency: number | undefined;
  log: Logger;
}

/** Serves an MCP server's tools as a toolset, and follows them as they change. */
export async function serveMcp(options: McpOptions): Promise<Pick<Worker, "close">> {
  const { toolset, concurrency, log } = options;
  let tools: Tool[] = [];
  let worker: Worker | undefined;

  const toTool = (tool: McpTool, names: string[]) =>
    defineTool({
      name: servedName(tool.name, names),
      description: describeTool(tool),
      input: tool.inputSchema,
      run: async (input, { signal }) =>
        resultText(await session.call(tool.name, withRawIntegers(input) as typeof input, signal)),
    });

  const session = new McpSession(options.server, log, (offered) => {
    const names = offered.map(({ name }) => name);
    const unmatched = [...options.allow, ...options.deny].filter(
      (pattern) => !names.some((name) => matches(pattern, name)),
    );
    if (unmatched.length > 0)
      log.warn({ unmatched, offered: names }, "--allow or --deny names a tool that the MCP server lacks");
    tools = offered.filter(({ name }) => isServed(options, name)).map((tool) => toTool(tool, names));
    worker
      ?.setTools(tools)
      .catch((error) => log.error({ cause: messageOf(error) }, "the changed tools were not published"));
  });

  await session.connect();
  const first = tools;
  try {
    worker = await serve({ toolset, tools, concurrency, log, handleSignals: false });
    if (tools !== first) await worker.setTools(tools);
  } catch (error) {
    await session.close();
    throw error;
  }
  return {
    async close() {
      await worker.close();
      await session.close();
    },
  };
}
