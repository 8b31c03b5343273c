import { InvalidArgumentError, Option } from "commander";
import type { ModelSettings } from "../gateway/messages-routes.ts";
import { UPSTREAM_KINDS, type UpstreamKind } from "../messages/upstream/clients.ts";
import { parseDuration } from "../protocol/duration.ts";
import { messageOf } from "../protocol/errors.ts";

const DEFAULT_TIMEOUT = "10m";

export interface UpstreamFlags {
  upstream?: UpstreamKind;
  upstreamUrl?: string;
  upstreamTimeout?: number;
  requireBetaHeader?: boolean;
}

/** Where the model is. Credentials are no flags: each platform's SDK reads its own variables. */
export function upstreamOptions(): Option[] {
  return [
    new Option("--upstream <platform>", "where the model runs")
      .env("PADDOCK_UPSTREAM")
      .choices(UPSTREAM_KINDS)
      .default("anthropic"),
    new Option("--upstream-url <url>", "the model's base URL, in place of the platform's own")
      .env("PADDOCK_UPSTREAM_URL")
      .argParser(httpUrl),
    new Option("--upstream-timeout <duration>", "how long the model may stay silent")
      .env("PADDOCK_UPSTREAM_TIMEOUT")
      .argParser(duration)
      .default(parseDuration(DEFAULT_TIMEOUT), DEFAULT_TIMEOUT),
    new Option("--require-beta-header [boolean]", "refuse code_execution_20250825 callers that lack their beta header")
      .env("PADDOCK_REQUIRE_BETA_HEADER")
      .argParser(boolean)
      .preset("true"),
  ];
}

export async function modelSettings(flags: UpstreamFlags): Promise<ModelSettings> {
  return {
    kind: flags.upstream ?? "anthropic",
    url: flags.upstreamUrl || undefined,
    timeout: flags.upstreamTimeout ?? parseDuration(DEFAULT_TIMEOUT),
    requireBetaHeader: flags.requireBetaHeader ?? false,
  };
}

function httpUrl(text: string): string {
  if (text === "" || (/^https?:\/\//.test(text) && URL.canParse(text))) return text;
  throw new InvalidArgumentError("It must be an http:// or https:// URL.");
}

function duration(text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

function boolean(text: string): boolean {
  if (!/^(true|false|1|0|)$/.test(text)) throw new InvalidArgumentError("It must be true or false.");
  return text === "true" || text === "1";
}
