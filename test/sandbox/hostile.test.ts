import { afterAll, beforeAll, describe, test } from "vitest";
import { startDev } from "../support/dev.ts";
import { checkHostileCase, ENDLESS_CASES, HOSTILE_CASES } from "./hostile-cases.ts";

describe.each([
  { cases: HOSTILE_CASES, timeout: "300s" },
  { cases: ENDLESS_CASES, timeout: "2s" },
])("with $timeout to run, the container outlives", ({ cases, timeout }) => {
  let dev;
  beforeAll(async () => {
    dev = await startDev({ env: { PADDOCK_EXECUTION_TIMEOUT: timeout } });
  });
  afterAll(() => dev?.stop());

  test.each(cases)("$name", async (hostile) => {
    const id = await checkHostileCase((body) => dev.execute(body), hostile);
    await dev.request("DELETE", `/v1/containers/${id}`);
  });
});
