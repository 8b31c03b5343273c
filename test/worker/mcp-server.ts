/** An MCP server, on the official SDK, that does what the reference servers cannot be asked to. */
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";

const server = new McpServer({ name: "awkward", version: "1" });
const text = (text) => ({ content: [{ type: "text", text }] });
const add = (name, run) => server.registerTool(name, { description: name }, run);

add("crash", () => process.exit(1));
add("pid", () => text(`${process.pid}`));
add("dotted.name", () => text("dotted"));
add("large", () => text("x".repeat(20_000_000)));
add("grow", () => add("grown", () => text("new")) && text("grew"));
add("hang", ({ signal }) => {
  console.error("hanging");
  return new Promise(() => signal.addEventListener("abort", () => console.error("cancelled")));
});

await server.connect(new StdioServerTransport());
