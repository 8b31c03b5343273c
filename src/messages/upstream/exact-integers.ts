/** The Bedrock and Vertex SDKs parse and reprint each body, which would round integers past 2^53. */
import { randomUUID } from "node:crypto";
import type { BaseAnthropic } from "@anthropic-ai/sdk/client";
import type { Middleware } from "@anthropic-ai/sdk/core/middleware";

const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}(-?\\d+)"`, "g");

/** JSON in which such integers are disguised as strings, for a client from `withExactIntegers`. */
export function maskedJson(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    return JSON.stringify(value, (_, item) => (typeof item === "bigint" ? `${MARK}${item}` : item));
  }
}

/**
 * Restores the digits after the SDK has rewritten the request, and sends it through the SDK's step once more.
 * That step leaves a body of bytes as it is, and signs it anew.
 */
export function withExactIntegers(client: BaseAnthropic): BaseAnthropic {
  const steps = (client as unknown as { backendMiddleware(): Middleware[] }).backendMiddleware();
  const restoring = steps.map(
    (step): Middleware =>
      (request, next, context) => {
        if (typeof request.body !== "string" || !request.body.includes(MARK)) return next(request);
        const headers = new Headers(request.headers);
        // AWS's signer would keep the hash of the masked body.
        headers.delete("x-amz-content-sha256");
        return step({ ...request, headers, body: Buffer.from(request.body.replace(MARKED, "$1")) }, next, context);
      },
  );
  return Object.assign(client, { backendMiddleware: () => [...steps, ...restoring] });
}
