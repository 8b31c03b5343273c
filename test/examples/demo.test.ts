import { expect, onTestFinished, test } from "vitest";
import { openDatabase, overBudgetReport } from "../../examples/expenses/database.ts";
import { runProgram } from "../support/commands.ts";
import { lastText, python, say, startScriptedModel } from "../support/scripted-model.ts";

const demo = (env) => runProgram(process.execPath, ["examples/expenses/demo.ts"], { env });

test("the demo shows its calls, and the answer that SQL gives", async () => {
  const db = openDatabase();
  expect(db.prepare("SELECT count(*) AS n FROM expenses").get().n).toBeGreaterThan(3000);
  const { status, stdout } = await demo();
  expect(stdout).toMatch(/20 × get_expenses.*[\d,]{7} bytes stayed in the sandbox/s);
  expect(stdout.match(/Employee \d+ spent.*\n/g).join("")).toBe(overBudgetReport(db));
  expect(status).toBe(0);
});

test("with a key, the model writes the code", async () => {
  const model = await startScriptedModel({ key: "scripted" });
  onTestFinished(model.stop);
  model.play([python("print(len(await list_employees()))")], (body) => [say(`I counted ${lastText(body).trim()}.`)]);
  const { status, stdout } = await demo({ ANTHROPIC_API_KEY: "scripted", PADDOCK_UPSTREAM_URL: model.url });
  expect(stdout).toMatch(/The model wrote:\n +print.*1 × list_employees.*I counted 20\./s);
  expect(status).toBe(0);
});
