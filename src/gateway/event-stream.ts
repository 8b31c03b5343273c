import type { FastifyReply } from "fastify";
import { stringifyJson } from "../protocol/json.ts";
import { toApiError } from "./errors.ts";

const PING_MS = 5000;

/**
 * Server-sent events. Nothing is sent before the first event or `open`, so until then a failure can still be an
 * ordinary error response.
 */
export class EventStream {
  readonly #reply: FastifyReply;
  #pings: NodeJS.Timeout | undefined;

  constructor(reply: FastifyReply) {
    this.#reply = reply;
  }

  get isOpen(): boolean {
    return this.#pings !== undefined;
  }

  open(): void {
    if (this.#pings) return;
    const { raw } = this.#reply.hijack();
    for (const [name, value] of Object.entries(this.#reply.getHeaders())) if (value) raw.setHeader(name, value);
    raw.writeHead(200, {
      "content-type": "text/event-stream; charset=utf-8",
      "cache-control": "no-cache",
      "x-accel-buffering": "no",
    });
    this.#pings = setInterval(() => this.send({ type: "ping" }), PING_MS);
    raw.once("close", () => clearInterval(this.#pings));
  }

  /** The event's name is its `type`. */
  send<T extends { type: string }>(event: T): void {
    this.open();
    const { raw } = this.#reply;
    if (!raw.writableEnded) raw.write(`event: ${event.type}\ndata: ${stringifyJson(event)}\n\n`);
  }

  end(): void {
    this.open();
    clearInterval(this.#pings);
    this.#reply.raw.end();
  }

  /** Ends an open stream with an `error` event. If it is not open yet, throws the error again. */
  fail(error: unknown): void {
    if (!this.isOpen) throw error;
    this.send(toApiError(error, this.#reply.request).envelope(this.#reply.request.id));
    this.end();
  }
}
