import { randomFillSync } from "node:crypto";

const BASE32 = "abcdefghijklmnopqrstuvwxyz234567";
const entropy = Buffer.alloc(4096);
let used = entropy.length;

/** One lower-case base32 character per byte. */
export function base32(bytes: Uint8Array): string {
  let text = "";
  for (const byte of bytes) text += BASE32[byte & 31];
  return text;
}

/** Unguessable lower-case base32, safe in any subject, label, URL or file name. */
export function randomId(length: number): string {
  if (used + length > entropy.length) {
    randomFillSync(entropy);
    used = 0;
  }
  used += length;
  return base32(entropy.subarray(used - length, used));
}
