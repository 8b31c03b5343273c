/**
 * `fetch` on Node's HTTP client. The built-in one gives up on any answer that takes five minutes, which a model's
 * can, follows redirects with the credentials attached, and costs more per request.
 */
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import { formatDuration } from "../../protocol/duration.ts";
import { ApiError } from "../../protocol/errors.ts";

/** A reset later than this may have come after the model began, and sending again could be billed twice. */
const STALE_CONNECTION_MS = 1000;
const BODILESS = new Set([204, 205, 304]);

/** Fails with a 504, before or within the body, after `silence` milliseconds without a byte. */
export function httpFetch(silence: number) {
  return function send(url: string | URL | Request, init: RequestInit = {}): Promise<Response> {
    const headers = Object.fromEntries(init.headers instanceof Headers ? init.headers : new Headers(init.headers));
    const options = { method: init.method, headers, signal: init.signal ?? undefined, timeout: silence };
    const request = (String(url).startsWith("https:") ? https : http).request(String(url), options);
    const sentAt = performance.now();
    let incoming: IncomingMessage | undefined;
    request.on("timeout", () => {
      (incoming ?? request).destroy(new ApiError(504, `The model sent nothing for ${formatDuration(silence)}.`));
    });
    return new Promise((resolve, reject) => {
      request.on("error", (error: NodeJS.ErrnoException) => {
        // The server closed a kept connection just as it was picked up.
        const stale = request.reusedSocket && performance.now() - sentAt < STALE_CONNECTION_MS;
        if (!incoming && stale && error.code === "ECONNRESET") resolve(send(url, init));
        else reject(error);
      });
      request.on("response", (response) => {
        incoming = response;
        try {
          resolve(toResponse(response));
        } catch (error) {
          request.destroy(error as Error);
        }
      });
      request.end(init.body instanceof URLSearchParams ? String(init.body) : (init.body ?? undefined));
    });
  };
}

function toResponse(incoming: IncomingMessage): Response {
  const status = incoming.statusCode as number;
  const init = { status, headers: incoming.headers as Record<string, string> };
  if (!BODILESS.has(status)) return new Response(bodyOf(incoming), init);
  incoming.resume();
  return new Response(null, init);
}

function bodyOf(incoming: IncomingMessage): ReadableStream<Uint8Array> {
  const chunks = incoming[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await chunks.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: () => void incoming.destroy(),
  });
}
