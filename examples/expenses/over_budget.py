"""Who is over budget? Thousands of expense lines come in, and only the answer goes out."""

import asyncio

employees = await list_employees()

budgets = {}
for level in sorted({employee["level"] for employee in employees}):
    budgets[level] = (await get_budget(level))["limit_cents"]

expenses = await asyncio.gather(*(get_expenses(employee["id"]) for employee in employees))

for employee, lines in zip(employees, expenses, strict=True):
    spent = sum(line["amount_cents"] for line in lines if line["status"] == "approved")
    budget = budgets[employee["level"]]
    if spent > budget:
        print(f"{employee['name']} spent ${spent / 100:.2f} of ${budget / 100:.2f}")
