import { createHash, createHmac } from "node:crypto";

/** What a gateway shows to one sandbox. It is derived, so nothing stores it and it opens no other sandbox. */
export function linkToken(secret: string, sandboxUid: string): string {
  return createHmac("sha256", secret).update(`link:${sandboxUid}`).digest("hex");
}

/** All that the sandbox is given. */
export function tokenHash(token: string): string {
  return createHash("sha256").update(token).digest("hex");
}
