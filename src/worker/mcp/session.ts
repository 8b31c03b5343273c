import { setTimeout as sleep } from "node:timers/promises";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport, StreamableHTTPError } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import type { Transport } from "@modelcontextprotocol/sdk/shared/transport.js";
import {
  type CallToolResult,
  McpError,
  type Tool,
  ToolListChangedNotificationSchema,
} from "@modelcontextprotocol/sdk/types.js";
import type { Logger } from "pino";
import { messageOf } from "../../protocol/errors.ts";
import { LIMITS } from "../../protocol/limits.ts";

export type McpServer = { command: string; args: string[] } | { url: URL; headers: Record<string, string> };

/** A call ends when its caller gives up, not on the SDK's clock. */
const NO_TIMEOUT = 2 ** 31 - 1;
const RESTART_WAIT_MS = 15_000;

/** A connection to an MCP server that is made again, with the server restarted, whenever it ends. */
export class McpSession {
  readonly #server: McpServer;
  readonly #log: Logger;
  readonly #onTools: (tools: Tool[]) => void;
  #client: Client | undefined;
  #listing = Promise.resolve();
  #closed = false;

  /** `onTools` is given the server's tools on each connection, and each time they change. */
  constructor(server: McpServer, log: Logger, onTools: (tools: Tool[]) => void) {
    this.#server = server;
    this.#log = log;
    this.#onTools = onTools;
  }

  async connect(): Promise<void> {
    const client = new Client({ name: "paddock", version: "1" });
    client.setNotificationHandler(ToolListChangedNotificationSchema, () =>
      this.#listTools(client).catch((error) =>
        this.#log.warn({ cause: messageOf(error) }, "cannot list the MCP server's tools"),
      ),
    );
    try {
      await client.connect(transportTo(this.#server));
      await this.#listTools(client);
    } catch (cause) {
      await client.close();
      const where = "url" in this.#server ? `at ${this.#server.url.origin}` : `"${this.#server.command}"`;
      throw new Error(`Cannot use the MCP server ${where}: ${messageOf(cause)}`, { cause });
    }
    client.onclose = () => void this.#reconnect(client);
    // Over HTTP a dead server shows only as an error on some stream, and its calls would wait for ever.
    let probing = false;
    client.onerror = async () => {
      if (probing) return;
      probing = true;
      await client.ping().catch((error) => (error instanceof McpError ? undefined : client.close()));
      probing = false;
    };
    this.#client = client;
    if (this.#closed || !client.transport) await (this.#closed ? client.close() : this.#reconnect(client));
  }

  async call(
    name: string,
    input: Record<string, unknown>,
    signal: AbortSignal,
    retried = false,
  ): Promise<CallToolResult> {
    const client = await this.#connected(signal);
    try {
      return (await client.callTool({ name, arguments: input }, undefined, {
        signal,
        timeout: NO_TIMEOUT,
      })) as CallToolResult;
    } catch (cause) {
      // The server has forgotten the session, so it did not run the call.
      if (cause instanceof StreamableHTTPError && cause.code === 404 && !retried) {
        await client.close();
        return this.call(name, input, signal, true);
      }
      if (client.transport && cause instanceof McpError) throw cause;
      throw new Error(
        `The MCP server failed during this call to "${name}", so its outcome is unknown: ${messageOf(cause)}`,
        { cause },
      );
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#client?.close();
  }

  async #connected(signal: AbortSignal): Promise<Client> {
    for (let waited = 0; waited < RESTART_WAIT_MS; waited += 50) {
      if (this.#client) return this.#client;
      await sleep(50, undefined, { signal });
    }
    throw new Error("The MCP server is down and has not come back, so the call was not made.");
  }

  async #reconnect(lost: Client): Promise<void> {
    if (this.#client !== lost) return;
    this.#client = undefined;
    for (let wait = 100; !this.#closed; wait = Math.min(5000, wait * 2)) {
      this.#log.warn("the MCP server is gone: connecting again");
      await sleep(wait);
      try {
        return await this.connect();
      } catch (error) {
        this.#log.warn({ cause: messageOf(error) }, "the MCP server is not back yet");
      }
    }
  }

  /** One listing at a time, so that an old list never lands after a newer one. */
  #listTools(client: Client): Promise<void> {
    const list = async () => {
      const tools: Tool[] = [];
      let cursor: string | undefined;
      do {
        const page = await client.listTools({ cursor });
        tools.push(...page.tools);
        cursor = page.nextCursor;
      } while (cursor);
      this.#onTools(tools);
    };
    this.#listing = this.#listing.then(list, list);
    return this.#listing;
  }
}

function transportTo(server: McpServer): Transport {
  if ("url" in server)
    return new StreamableHTTPClientTransport(server.url, { requestInit: { headers: server.headers } });
  // The server gets the worker's environment, where its own secrets are, but not the worker's NATS login.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("PADDOCK_")));
  // A result may come twice, as text and as structure, and escaped.
  return new StdioClientTransport({
    ...server,
    env: env as Record<string, string>,
    maxBufferSize: 4 * LIMITS.payloadBytes,
  });
}
