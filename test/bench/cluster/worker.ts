import { setTimeout as sleep } from "node:timers/promises";
import { defineTool, serve } from "paddock/worker";
import { z } from "zod";

const echo = defineTool({
  name: "echo",
  description: "Gives back `n` after `ms`.",
  input: z.object({ n: z.int(), ms: z.int() }),
  run: ({ n, ms }) => sleep(ms, `${n}`),
});

await serve({ toolset: "bench", tools: [echo] });
