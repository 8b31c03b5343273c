import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { sleep } from "../../src/kube/timers.ts";
import { WorkQueue } from "../../src/kube/work-queue.ts";

const pass = (milliseconds) => vi.advanceTimersByTimeAsync(milliseconds);
beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

function queueOf(work) {
  const starts = [];
  const reconcile = (key) => {
    starts.push(`${key}@${Date.now()}`);
    return work(key);
  };
  return { starts, queue: new WorkQueue({ reconcile, concurrency: 2, onError: () => {} }) };
}

test("keys run in order, a few at a time, and one added while it runs runs once more afterwards", async () => {
  const { queue, starts } = queueOf(() => sleep(10));
  for (const key of ["a", "a", "b", "c"]) queue.add(key);
  await pass(5);
  queue.add("a");
  queue.add("a");
  await pass(100);
  expect(starts).toEqual(["a@0", "b@0", "c@10", "a@10"]);
});

test("failures are retried ever more slowly, up to a limit", async () => {
  const { queue, starts } = queueOf(() => Promise.reject(new Error("no")));
  queue.add("a");
  await pass(35_000);
  const times = starts.map((start) => Number(start.slice(2)));
  const gaps = times.slice(1).map((time, index) => time - times[index]);
  expect(gaps).toEqual([50, 100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]);
});

test("the soonest delay holds", async () => {
  const { queue, starts } = queueOf(async () => undefined);
  for (const delay of [30, 20, 40]) queue.addAfter("a", delay);
  await pass(100);
  expect(starts).toEqual(["a@20"]);
});

test("a time 30 days away, which overflows setTimeout, does not make it spin", async () => {
  const { queue, starts } = queueOf(async () => 30 * 86_400_000);
  queue.add("a");
  await pass(60_000);
  expect(starts).toEqual(["a@0"]);
});

test("stopping waits for what runs, and starts nothing more", async () => {
  const { queue, starts } = queueOf(() => sleep(10).then(() => Date.now()));
  for (const key of ["a", "b", "c"]) queue.add(key);
  await pass(1);
  const stoppedAt = queue.stop().then(() => Date.now());
  await pass(100);
  expect([await stoppedAt, starts]).toEqual([10, ["a@0", "b@0"]]);
});
