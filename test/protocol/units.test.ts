import { expect, test } from "vitest";
import { formatDuration, parseDuration } from "../../src/protocol/duration.ts";
import { formatSize, parseSize } from "../../src/protocol/size.ts";

test("durations", () => {
  expect(["270s", "4.5m", "1h30m", "30d", "250ms"].map(parseDuration)).toEqual([270e3, 270e3, 5400e3, 2592e6, 250]);
  expect([270e3, 2592e6, 250].map(formatDuration)).toEqual(["270s", "30d", "250ms"]);
  for (const text of ["", "270", "0s", "-1s", "1 s", "1w", "9999d"])
    expect(() => parseDuration(text)).toThrow(`"${text}" is not`);
});

test("sizes", () => {
  expect(["500Mi", "5G", "1.5KiB", "100MB", "12"].map(parseSize)).toEqual([500 * 2 ** 20, 5e9, 1536, 1e8, 12]);
  expect([32 * 2 ** 20, 5e9, 12].map(formatSize)).toEqual(["32 MiB", "5 GB", "12 bytes"]);
  for (const text of ["", "0", "-1", "1m", "Mi"]) expect(() => parseSize(text)).toThrow(`"${text}" is not`);
});
