import { defineTool, serve } from "paddock/worker";
import { z } from "zod";

const counts = new Map();
const key = z.object({ key: z.string() });

await serve({
  toolset: "store",
  tools: [
    defineTool({
      name: "price",
      description: "The price of a product.",
      input: key,
      run: async ({ key }) => String(key.length * 10),
    }),
    defineTool({
      name: "count",
      description: "Adds one to a counter, and gives its value.",
      input: key,
      run: async ({ key }) => String(counts.set(key, (counts.get(key) ?? 0) + 1).get(key)),
    }),
    defineTool({
      name: "export_orders",
      description: "Every order, one to a line.",
      input: z.object({}),
      run: async () => "order,MARKER-9137,7\n".repeat(1_000_000),
    }),
  ],
});
