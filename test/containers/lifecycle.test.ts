import fc from "fast-check";
import { expect, test } from "vitest";
import {
  coalescingSlack,
  deadlinesAtClaim,
  expiryReason,
  extendedExpiry,
  removalTime,
} from "../../src/containers/lifecycle.ts";
import { DEFAULTS } from "../../src/protocol/limits.ts";

const DAY = 86_400_000;
const exact = { idleTimeout: DEFAULTS.idleTimeout, maxLifetime: DEFAULTS.maxLifetime, slack: 0 };
const coalescing = { ...exact, slack: coalescingSlack(DEFAULTS.idleTimeout) };

test("an unused container goes after 270 s", () => {
  const deadlines = deadlinesAtClaim(exact, 0);
  expect([269_999, 270_000].map((now) => expiryReason(exact, deadlines, now))).toEqual([undefined, "idle"]);
});

test("the lifetime of 30 days wins over any activity", () => {
  const deadlines = deadlinesAtClaim(coalescing, 0);
  for (let now = 0; now < 30 * DAY; now += 200_000) {
    if (expiryReason(coalescing, deadlines, now)) throw new Error(`gone at ${now}`);
    deadlines.expiresAt = extendedExpiry(coalescing, deadlines, now) ?? deadlines.expiresAt;
  }
  expect(expiryReason(coalescing, deadlines, 30 * DAY - 1)).toBeUndefined();
  expect(expiryReason(coalescing, deadlines, 30 * DAY)).toBe("lifetime");
});

test("however writes are coalesced, a container gets its whole idle time and goes within 30 s of expires_at", () => {
  const gaps = fc.array(fc.oneof(fc.nat(3000), fc.nat(269_999)), { maxLength: 200 });
  const property = fc.property(gaps, (steps) => {
    const deadlines = deadlinesAtClaim(coalescing, 0);
    let now = 0;
    let writes = 0;
    for (const step of steps) {
      now += step;
      expect(expiryReason(coalescing, deadlines, now)).toBeUndefined();
      const next = extendedExpiry(coalescing, deadlines, now);
      if (next === undefined) continue;
      expect(next).toBeGreaterThan(deadlines.expiresAt);
      deadlines.expiresAt = next;
      writes++;
    }
    const removal = removalTime(coalescing, deadlines);
    expect(removal).toBeGreaterThanOrEqual(Math.max(now + 270_000, deadlines.expiresAt));
    expect(removal).toBeLessThan(deadlines.expiresAt + 30_000);
    expect(writes).toBeLessThanOrEqual(now / 10_000);
  });
  fc.assert(property, { seed: 1 });
});
