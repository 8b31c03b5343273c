/** The expenses tools as functions of the client. `allowed_callers` is what lets the model's code call them. */
import { betaZodTool } from "@anthropic-ai/sdk/helpers/beta/zod";
import { z } from "zod";
import { openDatabase } from "../expenses/database.ts";
import { codeExecution } from "./question.ts";

const db = openDatabase();
const rows = (sql: string, ...values: (string | number)[]) => JSON.stringify(db.prepare(sql).all(...values));

export const clientTools = [
  betaZodTool({
    name: "list_employees",
    description: "Every employee, as a JSON array of {id, name, level}.",
    inputSchema: z.object({}),
    run: () => rows("SELECT id, name, level FROM employees ORDER BY id"),
  }),
  betaZodTool({
    name: "get_expenses",
    description:
      "One employee's expenses this year, as a JSON array of {status, amount_cents}. " +
      'Only those with status "approved" count against the budget.',
    inputSchema: z.object({ employee_id: z.int() }),
    run: ({ employee_id }) => rows("SELECT status, amount_cents FROM expenses WHERE employee_id = ?", employee_id),
  }),
  betaZodTool({
    name: "get_budget",
    description: "The yearly budget of each employee at a level, as JSON: {level, limit_cents}.",
    inputSchema: z.object({ level: z.string() }),
    run: ({ level }) => JSON.stringify(db.prepare("SELECT * FROM budgets WHERE level = ?").get(level) ?? null),
  }),
].map((tool) => ({ ...tool, allowed_callers: [codeExecution.type] }));
