import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { openDatabase, overBudgetReport } from "../../examples/expenses/database.ts";
import { testEnv } from "../support/dev.ts";
import { python } from "../support/scripted-model.ts";
import { repeat, usePaddock } from "./conversation.ts";

const paddock = usePaddock({ workers: ["examples/expenses/worker.ts"] });

/** In the style that the tool's description asks of the model: one dict in, text out. */
const CODE = `import asyncio, json
staff = json.loads(await list_employees({}))
limits = {}
for level in {each["level"] for each in staff}:
    limits[level] = json.loads(await get_budget({"level": level}))["limit_cents"]
answers = await asyncio.gather(*(get_expenses({"employee_id": each["id"]}) for each in staff))
for each, answer in zip(staff, answers):
    spent = sum(line["amount_cents"] for line in json.loads(answer) if line["status"] == "approved")
    if spent > limits[each["level"]]:
        print(f"{each['name']} spent \${spent / 100:.2f} of \${limits[each['level']] / 100:.2f}")`;

test.each(["plain-loop", "tool-runner", "worker-tools"])("%s gives SQL's answer in two samplings", async (name) => {
  paddock.model.play([python(CODE)], repeat);
  const env = testEnv({ PADDOCK_URL: paddock.dev.url });
  const { stdout } = await promisify(execFile)(process.execPath, [`examples/messages/${name}.ts`], { env });
  expect(stdout).toMatch(/^Employee \d\d spent/);
  expect(stdout).toBe(`${overBudgetReport(openDatabase())}\n`);
  expect(paddock.model.requests).toHaveLength(2);
});
