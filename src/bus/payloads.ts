/** Large arguments and results stay with their holder and are read a chunk at a time, so none can flood NATS. */
import { CHUNK_BYTES } from "../protocol/calls.ts";
import type { Bus } from "./connection.ts";

/** The answer to a `read`. It is empty if the payload is no longer held. */
export function chunkAt(payload: Buffer | undefined, offset: number): Uint8Array | undefined {
  return payload?.subarray(offset, offset + CHUNK_BYTES);
}

/** Nothing if the holder is gone or has dropped the payload. */
export async function readPayload(bus: Bus, holder: string, id: string, bytes: number): Promise<Buffer | undefined> {
  const payload = Buffer.allocUnsafe(bytes);
  for (let offset = 0; offset < bytes; ) {
    const chunk = await bus.request(holder, { type: "read", id, offset });
    if (typeof chunk === "string" || chunk.length === 0 || offset + chunk.length > bytes) return undefined;
    payload.set(chunk, offset);
    offset += chunk.length;
  }
  return payload;
}

/** Splits a list so that each part's message stays far below the server's limit. */
export function* inBatches<T>(items: T[], size = 1000): Iterable<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

export function groupBy<T>(items: Iterable<T>, keyOf: (item: T) => string): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return groups;
}
