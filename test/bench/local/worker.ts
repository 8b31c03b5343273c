import { defineTool, serve, z } from "paddock/worker";

await serve({
  toolset: "bench",
  concurrency: 1000,
  tools: [
    defineTool({ name: "double", description: "", input: z.object({ n: z.int() }), run: ({ n }) => 2 * n }),
    defineTool({
      name: "fill",
      description: "",
      input: z.object({ size: z.int() }),
      run: ({ size }) => "x".repeat(size),
    }),
  ],
});
