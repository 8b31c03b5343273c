# Helm values that run the example's worker, which is in Paddock's image.
workers:
  expenses:
    module: examples/expenses/worker.ts
