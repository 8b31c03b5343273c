import { setTimeout as sleep } from "node:timers/promises";
import { defineTool, serve } from "paddock/worker";
import { z } from "zod";

let counted = 0;

await serve({
  toolset: "fixtures",
  tools: [
    defineTool({
      name: "say",
      description: "Returns the text.",
      input: z.object({ text: z.string(), times: z.int().optional() }),
      run: ({ text, times = 1 }) => text.repeat(times),
    }),
    defineTool({ name: "count", description: "Counts its calls.", input: z.object({}), run: () => ({ n: ++counted }) }),
    defineTool({
      name: "get-weather",
      description: 'Says "hello" \\n """; raise SystemExit # \'\'\' é 😀',
      input: z.object({ class: z.string().optional(), "city-name": z.string() }),
      run: (input) => input,
    }),
    defineTool({
      name: "nap",
      description: "Waits.",
      input: z.object({ ms: z.int() }),
      run: ({ ms }, { signal }) => sleep(ms, "rested", { signal }),
    }),
    defineTool({
      name: "fail",
      description: "Throws.",
      input: z.object({}),
      run: () => {
        throw new Error("the database is on fire");
      },
    }),
  ],
});
