import { expect, test } from "vitest";
import { Rates } from "../../src/relay/rates.ts";

function gateways(count) {
  const clock = { now: 1e6 };
  const listeners = [];
  const rates = Array.from({ length: count }, (_, self) => {
    const peers = {
      onSpentElsewhere: (listener) => listeners.push(listener),
      spent(limit, cost) {
        for (const listener of listeners.toSpliced(self, 1)) listener(limit, cost);
      },
    };
    return new Rates(peers, () => clock.now);
  });
  return { clock, rates };
}

test("a key may spend a period's allowance at once, and earns it back evenly", () => {
  const { clock, rates } = gateways(1);
  const key = { name: "a", limits: { requestsPerMinute: 3 } };
  expect([1, 2, 3, 4].map(() => rates[0].takeRequest(key))).toEqual([0, 0, 0, 20_000]);
  expect(rates[0].takeRequest({ ...key, name: "b" })).toBe(0);
  clock.now += 20_000;
  expect([1, 2].map(() => rates[0].takeRequest(key))).toEqual([0, 20_000]);
});

test("a rate below one per period still lets calls through", () => {
  const { rates } = gateways(1);
  expect([1, 2].map(() => rates[0].takeCall({ name: "a", limits: { callsPerSecond: 0.5 } }))).toEqual([0, 2000]);
});

test("a limit holds across gateways", () => {
  const { rates } = gateways(2);
  expect([0, 1, 0, 1].map((index) => rates[index].takeCall({ name: "a", limits: { callsPerSecond: 2 } }))).toEqual([
    0, 0, 500, 500,
  ]);
});
