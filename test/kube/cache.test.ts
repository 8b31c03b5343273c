import fc from "fast-check";
import { expect, test } from "vitest";
import { Cache } from "../../src/kube/cache.ts";

const object = (name, version, uid = name) => ({ metadata: { name, uid, resourceVersion: String(version) } });
const listOf = (version, ...objects) => ({ objects, version: String(version) });

test("whatever the order of answers and events, the cache never goes back, and ends up right", () => {
  const steps = fc.array(fc.constantFrom("write", "write", "delete", "event", "event", "answer"), { maxLength: 60 });
  const check = (script) => {
    const cache = new Cache();
    const [events, answers, shown, ended] = [[], [], [], new Set()];
    let [stored, version] = [undefined, 5];
    cache.onChange((_, current, previous) => {
      if (!current) return ended.add(previous.metadata.uid);
      expect(ended).not.toContain(current.metadata.uid);
      shown.push(Number(current.metadata.resourceVersion));
    });
    const act = {
      write() {
        const type = stored ? "MODIFIED" : "ADDED";
        const written = object("a", ++version, stored?.metadata.uid ?? `uid-${version}`);
        stored = written;
        events.push({ type, object: written, version: String(version) });
        answers.push(() => cache.remember(written));
      },
      delete() {
        const deleted = stored;
        if (!deleted) return;
        stored = undefined;
        events.push({ type: "DELETED", object: object("a", ++version, deleted.metadata.uid), version: `${version}` });
        answers.push(() => cache.forget(deleted));
      },
      event: () => events.length > 0 && cache.apply(events.shift()),
      answer: () => answers.splice(version % Math.max(answers.length, 1), 1)[0]?.(),
    };
    for (const step of script) act[step]();
    while (events.length > 0) act.event();
    while (answers.length > 0) act.answer();

    expect(cache.get("a")).toEqual(stored);
    expect(shown).toEqual([...new Set(shown)].sort((a, b) => a - b));
  };
  fc.assert(fc.property(steps, check), { seed: 1, numRuns: 2000 });
});

test("a list reports only what changed, and a replaced object as a removal and an addition", async () => {
  const cache = new Cache();
  await cache.relist(async () => listOf(3, object("same", 1), object("gone", 2), object("replaced", 3)));
  const changes = [];
  cache.onChange((name, current) => changes.push([name, current?.metadata.uid]));
  await cache.relist(async () => listOf(9, object("same", 1), object("replaced", 9, "new")));
  expect(changes).toEqual([
    ["gone", undefined],
    ["replaced", undefined],
    ["replaced", "new"],
  ]);
});

test("a slow list does not undo the writes made while it ran", async () => {
  const cache = new Cache();
  await cache.relist(async () => listOf(1, object("old", 1)));
  await cache.relist(async () => {
    cache.remember(object("new", 10));
    cache.forget(object("old", 1));
    return listOf(9, object("old", 1));
  });
  expect(cache.values()).toEqual([object("new", 10)]);
});

test("a list from a restored etcd is believed, although its versions are lower", async () => {
  const cache = new Cache();
  await cache.relist(async () => listOf(100, object("a", 99), object("b", 100)));
  await cache.relist(async () => listOf(50, object("a", 40)));
  expect(cache.values()).toEqual([object("a", 40)]);
});
