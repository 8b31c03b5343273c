/** `npm run bench:cluster -- [--quick] [MEASURE...]`. With --quick, the sizes are too small to quote. */
import { runMeasures } from "../measure.ts";
import { workers, writes } from "./calls.ts";
import { churn, live, memory } from "./capacity.ts";
import { cold, llmSandbox, warm } from "./claims.ts";
import { scale } from "./scale.ts";

await runMeasures(
  { warm, "llm-sandbox": llmSandbox, cold, workers, writes, memory, live, churn, scale },
  process.argv.slice(2).filter((argument) => argument !== "--quick"),
);
