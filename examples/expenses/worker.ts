import { serve } from "paddock/worker";
import { tools } from "./tools.ts";

await serve({ toolset: "expenses", tools });
