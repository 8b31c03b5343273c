import { DatabaseSync } from "node:sqlite";

const DEPARTMENTS = ["engineering", "sales", "support", "design"];
const LEVELS = { L1: 3_400_000, L2: 3_600_000, L3: 3_800_000, L4: 4_000_000 };
const CATEGORIES = ["flight", "hotel", "meal", "taxi", "software", "conference"];
const STATUSES = ["approved", "approved", "approved", "approved", "pending", "rejected"];

/** A year of made-up expenses for 20 employees, the same every time. Amounts are in cents. */
export function openDatabase(): DatabaseSync {
  const db = new DatabaseSync(":memory:");
  db.exec(`
    CREATE TABLE budgets (level TEXT PRIMARY KEY, limit_cents INTEGER NOT NULL);
    CREATE TABLE employees (id INTEGER PRIMARY KEY, name TEXT NOT NULL, department TEXT NOT NULL,
      level TEXT NOT NULL REFERENCES budgets);
    CREATE TABLE expenses (id INTEGER PRIMARY KEY, employee_id INTEGER NOT NULL REFERENCES employees,
      date TEXT NOT NULL, category TEXT NOT NULL, status TEXT NOT NULL, amount_cents INTEGER NOT NULL);
    CREATE INDEX expenses_by_employee ON expenses (employee_id);
  `);
  let seed = 1;
  const below = (limit: number) => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed % limit;
  };
  const pick = (choices: string[]) => choices[below(choices.length)] as string;
  const addBudget = db.prepare("INSERT INTO budgets VALUES (?, ?)");
  const addEmployee = db.prepare("INSERT INTO employees VALUES (?, ?, ?, ?)");
  const addExpense = db.prepare("INSERT INTO expenses VALUES (NULL, ?, ?, ?, ?, ?)");

  for (const [level, cents] of Object.entries(LEVELS)) addBudget.run(level, cents);
  for (let id = 1; id <= 20; id++) {
    addEmployee.run(id, `Employee ${`${id}`.padStart(2, "0")}`, pick(DEPARTMENTS), pick(Object.keys(LEVELS)));
    for (let lines = 150 + below(100); lines > 0; lines--) {
      const date = new Date(Date.UTC(2026, 0, 1 + below(365))).toISOString().slice(0, 10);
      addExpense.run(id, date, pick(CATEGORIES), pick(STATUSES), 500 + below(48_000));
    }
  }
  return db;
}

/** What `over_budget.py` must print, worked out by SQL alone. */
export function overBudgetReport(db: DatabaseSync): string {
  const rows = db
    .prepare(`
      SELECT format('%s spent $%.2f of $%.2f', name, sum(amount_cents) / 100.0, limit_cents / 100.0) AS line
      FROM employees JOIN budgets USING (level) JOIN expenses ON employee_id = employees.id
      WHERE status = 'approved' GROUP BY employees.id HAVING sum(amount_cents) > limit_cents ORDER BY employees.id
    `)
    .all();
  return rows.map(({ line }) => `${line}\n`).join("");
}
