/** MCP's tools and results, as Paddock's. */
import { hash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import type { CallToolResult, Tool } from "@modelcontextprotocol/sdk/types.js";
import { isObject } from "../../protocol/json.ts";
import { toolName } from "../../protocol/tools.ts";

export interface ToolFilter {
  /** Names, in which `*` stands for any text. With none, every tool is allowed. */
  allow: string[];
  deny: string[];
}

export function matches(pattern: string, name: string): boolean {
  const parts = pattern.split("*").map((part) => part.replace(/[^\w]/g, "\\$&"));
  return new RegExp(`^${parts.join(".*")}$`, "s").test(name);
}

export function isServed({ allow, deny }: ToolFilter, name: string): boolean {
  const among = (patterns: string[]) => patterns.some((pattern) => matches(pattern, name));
  return (allow.length === 0 || among(allow)) && !among(deny);
}

/** MCP allows dots and longer names. Each foreign character becomes `_`, and a hash settles length and clashes. */
export function servedName(name: string, all: string[]): string {
  if (toolName.safeParse(name).success) return name;
  const plain = (text: string) => text.replace(/[^\w-]/g, "_");
  const fits =
    toolName.safeParse(plain(name)).success && !all.some((other) => other !== name && plain(other) === plain(name));
  return fits ? plain(name) : `${plain(name).slice(0, 55)}_${hash("sha256", name).slice(0, 8)}`;
}

export function describeTool({ description, title, outputSchema }: Tool): string {
  const fields = Object.values(outputSchema?.properties ?? {});
  const wrapsText = fields.length === 1 && isObject(fields[0]) && fields[0].type === "string";
  const text = description ?? title ?? "";
  if (!outputSchema || wrapsText) return text;
  const { $schema: _, ...schema } = outputSchema;
  return `${text}\n\nReturns JSON with this schema: ${JSON.stringify(schema)}`;
}

/**
 * Structured content comes back as JSON, text as it is, and any other content as a JSON array of MCP's blocks.
 * Text that says the same as the structure wins, since the SDK's parser has not rounded its integers.
 */
export function resultText({ content = [], structuredContent, isError }: CallToolResult): string {
  const texts = content.flatMap((block) => (block.type === "text" ? [block.text] : []));
  const text = texts.length === content.length ? texts.join("\n") : JSON.stringify(content);
  if (isError) throw new Error(text || JSON.stringify(structuredContent) || "The tool failed and gave no reason.");
  if (!structuredContent || saysTheSame(text, structuredContent)) return text;
  return JSON.stringify(structuredContent);
}

function saysTheSame(text: string, structure: Record<string, unknown>): boolean {
  if (isDeepStrictEqual(Object.values(structure), [text])) return true;
  try {
    return isDeepStrictEqual(JSON.parse(text), structure);
  } catch {
    return false;
  }
}

/** The SDK prints arguments with `JSON.stringify`, which takes a bigint only as raw JSON. */
export function withRawIntegers(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withRawIntegers);
  if (isObject(value))
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, withRawIntegers(item)]));
  if (typeof value !== "bigint") return value;
  const { rawJSON } = JSON as { rawJSON?: (text: string) => unknown };
  if (!rawJSON) throw new Error("Passing an integer over 2^53 to an MCP server needs Node 22 or later.");
  return rawJSON(`${value}`);
}
