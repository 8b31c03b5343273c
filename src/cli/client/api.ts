import { type ErrorEnvelope, messageOf } from "../../protocol/errors.ts";

/** The gateway answered, with an error. */
export class GatewayError extends Error {
  override readonly name = "GatewayError";
  readonly status: number;
  readonly code: unknown;

  constructor(status: number, envelope: Partial<ErrorEnvelope>) {
    super(envelope.error?.message ?? `The gateway answered ${status}.`);
    this.status = status;
    this.code = envelope.error?.details?.error_code;
  }
}

/** Paddock's HTTP API, as far as the client commands need it. */
export class Api {
  readonly url: string;
  /** Once set, it aborts every request. */
  signal: AbortSignal | undefined;
  readonly #headers: Record<string, string>;

  constructor(url: string, key: string | undefined) {
    if (!/^https?:\/\//.test(url) || !URL.canParse(url)) throw new Error(`"${url}" is not an http or https URL.`);
    this.url = url.replace(/\/+$/, "");
    this.#headers = { "anthropic-version": "2023-06-01", ...(key && { "x-api-key": key.trim() }) };
  }

  async fetch(method: string, path: string, body?: object): Promise<Response> {
    const isJson = body !== undefined && !(body instanceof FormData);
    const response = await fetch(this.url + path, {
      method,
      signal: this.signal,
      headers: { ...this.#headers, ...(isJson && { "content-type": "application/json" }) },
      body: isJson ? JSON.stringify(body) : body,
    }).catch((error) => {
      throw new Error(
        `No gateway answers at ${this.url} (${messageOf(error.cause ?? error)}). Start "paddock dev", or give --url or --namespace.`,
      );
    });
    if (response.ok) return response;
    throw new GatewayError(response.status, (await response.json().catch(() => ({}))) as Partial<ErrorEnvelope>);
  }

  async json<T>(method: string, path: string, body?: object): Promise<T> {
    return (await (await this.fetch(method, path, body)).json()) as T;
  }

  /** The data of each server-sent event. An `error` event is thrown. */
  async *events<T extends { type: string }>(path: string, body: object): AsyncIterable<T> {
    const response = await this.fetch("POST", path, body);
    let rest = "";
    for await (const text of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
      const lines = (rest + text).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines.filter((line) => line.startsWith("data: "))) {
        const event = JSON.parse(line.slice("data: ".length));
        if (event.type === "error") throw new GatewayError(500, event);
        yield event;
      }
    }
  }
}
