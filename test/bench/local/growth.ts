import assert from "node:assert/strict";
import { memoryOf } from "../../support/processes.ts";
import { compare, interleave, report } from "../measure.ts";
import { gathered } from "./calls.ts";
import { pauses } from "./messages.ts";
import { peakGrowth, withRig } from "./rig.ts";

/** Time on one warm rig. Memory on a new rig each time, since a process that has grown does not shrink again. */
async function tenfold(title, size, measure, rounds) {
  const sidesOf = (side) => ({
    [`size ${size}`]: () => side(size),
    [`size ${size / 10}`]: () => side(size / 10),
  });
  const times = await withRig((rig) =>
    interleave(
      rounds,
      sidesOf((amount) => measure(rig, amount)),
    ),
  );
  compare(`${title}, time for ten times as much`, times, { atMost: 12 });
  const growth = (amount) =>
    withRig(async (rig) => {
      await rig.run("await double(1)");
      return peakGrowth(rig.dev, () => measure(rig, amount));
    });
  compare(
    `${title}, peak memory for ten times as much`,
    await interleave(2, sidesOf(growth), 0),
    { atMost: 12 },
    "MiB",
  );
}

export const calls = () =>
  tenfold("Gathered calls", 10_000, async ({ run }, count) => (await run(gathered(count))).ms, 10);

export const result = () =>
  tenfold(
    "Bytes in one result",
    10_000_000,
    async ({ run }, size) => (await run(`assert await fill(${size}) == "x" * ${size}`)).ms,
    20,
  );

/** Each request carries the whole history, so what must stay linear is one continuation, at the end of it. */
export const history = () =>
  tenfold(
    "Pauses in a history",
    1000,
    async (rig, count) => (await pauses(rig, count + 10)).slice(-10).map(({ ms }) => ms),
    2,
  );

/** Resident memory also holds garbage that V8 has yet to collect, so a leak is judged by the heap after a collection. */
export const soak = () =>
  withRig(
    async ({ dev, run }) => {
      const live = [];
      for (let calls = 20_000; calls <= 200_000; calls += 20_000) {
        for (let turn = 0; turn < 20; turn++) await run(gathered(1000));
        const resident = memoryOf(dev.process.pid, "VmRSS");
        dev.process.kill("SIGUSR2");
        live.push((await dev.waitFor(new RegExp(`live heap ${live.length + 1}: (\\d+)\\n`)))[1] / 2 ** 20);
        report(`After ${calls} calls, ${Math.round(resident)} MiB resident, and live`, live.at(-1), " MiB");
      }
      assert.match(
        await dev.ok("GET", "/metrics"),
        /paddock_tool_calls_total\{toolset="bench",outcome="ok"\} 200000\n/,
      );
      report("Growth of the gateway's live heap", live.at(-1) / live[0], "×", { atMost: 1.1 });
    },
    {
      env: {
        NODE_OPTIONS: `--conditions=paddock-source --expose-gc --import=${import.meta.resolve("./live-heap.ts")}`,
      },
    },
  );
