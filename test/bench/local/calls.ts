import assert from "node:assert/strict";
import { compare, interleave, timed, timeEach } from "../measure.ts";
import { connectBare, withRig } from "./rig.ts";

const SEQUENTIAL = `import time
samples = []
for n in range(500):
    began = time.perf_counter()
    assert await double({"n": n}) == str(2 * n)
    samples.append((time.perf_counter() - began) * 1000)
print(samples)`;

export const gathered = (count) => `import time
began = time.perf_counter()
assert await asyncio.gather(*[double({"n": n}) for n in range(${count})]) == [str(2 * n) for n in range(${count})]
print((time.perf_counter() - began) * 1000)`;

const withBareNats = (use) =>
  withRig(async (rig) => {
    const nats = await connectBare(rig.dev.natsUrl);
    async function bare(n) {
      assert.equal((await nats.request("bare", JSON.stringify({ n }), { timeout: 10_000 })).string(), `${2 * n}`);
    }
    await use(rig, bare).finally(() => nats.close());
  });

export const sequential = () =>
  withBareNats(async ({ run }, bare) => {
    const sides = {
      "Python to worker and back": async () => JSON.parse((await run(SEQUENTIAL)).stdout),
      "bare NATS request": () => timeEach(500, bare),
    };
    compare("One sequential tool call", await interleave(20, sides, 10), { atMost: 3 });
  });

export const gather = () =>
  withBareNats(async ({ run }, bare) => {
    const sides = {
      "1,000 bare requests": () => timed(() => Promise.all(Array.from({ length: 1000 }, (_, n) => bare(n)))),
      "1,000 gathered calls": async () => Number((await run(gathered(1000))).stdout),
    };
    compare("Rate of gathered calls", await interleave(40, sides, 15), { atLeast: 0.6 });
  });
