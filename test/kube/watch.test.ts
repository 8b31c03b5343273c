import { pino } from "pino";
import { afterEach, expect, test, vi } from "vitest";
import { Mirror } from "../../src/kube/mirror.ts";
import { POD } from "../../src/kube/pod.ts";
import { MAX_SILENCE, RELIST_INTERVAL } from "../../src/kube/watch.ts";
import { MemoryApiServer } from "./memory-api.ts";

const pass = (milliseconds) => vi.advanceTimersByTimeAsync(milliseconds);
afterEach(() => vi.useRealTimers());

async function watching() {
  vi.useFakeTimers();
  const server = new MemoryApiServer();
  const connection = server.connect();
  const stop = new AbortController();
  const pods = new Mirror(connection.api(POD), pino({ level: "silent" }), stop.signal);
  await pass(100);
  return { connection, pods, stop, add: (name) => server.create("pods", { metadata: { name }, spec: {} }) };
}

test("a quiet, healthy watch goes on without listing again", async () => {
  const { connection, pods, add } = await watching();
  await pass(5 * 60_000);
  add("a");
  await pass(0);
  expect([pods.values().length, connection.lists]).toEqual([1, 1]);
});

test.each([
  ["stalled", MAX_SILENCE],
  ["deaf", RELIST_INTERVAL + 10_000],
])("a watch that is %s is repaired by a list", async (fault, within) => {
  const { connection, pods, add } = await watching();
  connection[fault] = true;
  add("a");
  await pass(within / 2);
  expect(pods.get("a")).toBeUndefined();
  await pass(within / 2 + 1100);
  expect(pods.get("a")).toBeDefined();
});

test("the cache outlasts an outage, and catches up after it", async () => {
  const { connection, pods, add } = await watching();
  add("before");
  await pass(0);
  connection.down = true;
  add("during");
  await pass(5 * 60_000);
  expect(pods.values()).toHaveLength(1);
  connection.down = false;
  await pass(1100);
  expect(pods.values()).toHaveLength(2);
});

test("stopping leaves no timer", async () => {
  const { stop } = await watching();
  stop.abort();
  await pass(0);
  expect(vi.getTimerCount()).toBe(0);
});
