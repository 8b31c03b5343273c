import { defineTool } from "paddock/worker";
import { z } from "zod";
import { openDatabase } from "./database.ts";

const db = openDatabase();

export const tools = [
  defineTool({
    name: "list_employees",
    description: "Every employee, as a JSON array of {id, name, department, level}.",
    input: z.object({}),
    idempotent: true,
    run: () => db.prepare("SELECT * FROM employees ORDER BY id").all(),
  }),
  defineTool({
    name: "get_expenses",
    description:
      "One employee's expenses this year, as a JSON array of {id, date, category, status, amount_cents}. " +
      'Only those with status "approved" count against the budget.',
    input: z.object({ employee_id: z.int().describe("An id from list_employees") }),
    idempotent: true,
    run: ({ employee_id }) =>
      db
        .prepare("SELECT id, date, category, status, amount_cents FROM expenses WHERE employee_id = ?")
        .all(employee_id),
  }),
  defineTool({
    name: "get_budget",
    description: "The yearly budget of each employee at a level, as JSON: {level, limit_cents}.",
    input: z.object({ level: z.string().describe('Such as "L2"') }),
    idempotent: true,
    run({ level }) {
      const budget = db.prepare("SELECT * FROM budgets WHERE level = ?").get(level);
      if (!budget) throw new Error(`There is no level "${level}".`);
      return budget;
    },
  }),
];
