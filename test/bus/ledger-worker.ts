/** A worker that prints each start and each abort, so that tests can count them from outside. */
import { writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { defineTool, serve, z } from "paddock/worker";

const input = z.object({ id: z.string(), ms: z.number().default(0), block: z.boolean().default(false) });

let running = 0;

async function run({ id, ms, block }, { signal }) {
  writeSync(1, `start ${id}\nrunning ${++running}\n`);
  signal.onabort = () => writeSync(1, `abort ${id}\n`);
  if (block) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  else if (ms && !process.env.HURRY) await sleep(ms, undefined, { signal });
  running--;
  return `done ${id}`;
}

await serve({
  toolset: "ledger",
  tools: [
    defineTool({ name: "once", description: "", input, run }),
    defineTool({ name: "again", description: "", input, run, idempotent: true }),
  ],
});
