/** Hostile code, and a hostile supervisor, beside the ledger's load: which must not notice either. */
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { checkHostileCase, ENDLESS_CASES, HOSTILE_CASES } from "../sandbox/hostile-cases.ts";
import { startLoad } from "./ledger.ts";
import { IMAGES, install } from "./release.ts";

let release;
let load;
beforeAll(async () => {
  release = await install("hostile", {
    gateway: { replicas: 1 },
    sandbox: { replicas: 3 },
    pools: {
      small: { replicas: 0, resources: { limits: { memory: "128Mi" } } },
      hostile: { image: IMAGES.fixtures, replicas: 2 },
    },
  });
  load = await startLoad(release, { lanes: 2, restMs: 200 });
});
afterAll(async () => {
  await load?.halt();
  await release?.uninstall();
});

async function survives({ pool, ...hostileCase }) {
  const container = await checkHostileCase(release.api.execute, hostileCase, { pool });
  await release.api.ok("DELETE", `/v1/containers/${container}`);
}

describe("a container works on after", () => {
  // The limits must be seen to hold just past their values, before anything pushes hard on them.
  beforeAll(async () => {
    const forks = "import os, time\nfor _ in range(300):\n    if os.fork() == 0: time.sleep(60); os._exit(0)";
    await survives({ code: forks, result: { stderr: expect.stringContaining("BlockingIOError") } });
    const result = { stderr: expect.stringContaining("ran out of memory") };
    await survives({ pool: "small", code: "hoard = [b'x' * 2**24 for _ in range(10)]", result, losesVariables: true });
  });

  test.for(HOSTILE_CASES)("$name", survives);
});

describe("a supervisor that sends", () => {
  const play = (trick, toolsets = ["ledger"]) => release.api.execute({ code: trick, pool: "hostile", toolsets });

  test.for([
    ["a tool that it was not given", [], /^tool_not_allowed .*charge/],
    ["input that fails the schema", ["ledger"], /^invalid_tool_input .*ms/],
    ["a flood of calls", ["ledger"], /^invalid_tool_input .*at most 20000 calls open/],
  ])("%s is refused", async ([trick, toolsets, refusal]) => {
    const { result, container } = await play(trick, toolsets);
    expect(result.stdout).toMatch(refusal);
    expect(await release.witness.ok("GET", "/charge/forged")).toBe("{}");
    await release.api.ok("DELETE", `/v1/containers/${container.id}`);
  });

  test.for([
    ["bytes that are no frame", "not JSON"],
    ["a frame of the relay's own", "malformed frame"],
    ["a frame of 4 GB", "oversized frame"],
    ["a call without its input", "without its input"],
    ["one call number twice", "call number twice"],
    ["a flood of empty frames", "flood of frames"],
    ["a flood of output", "output past the limit"],
    ["a file named as a path", "name is a path"],
    ["a forged note", "forged the note"],
  ])("%s loses its container", async ([trick, reason]) => {
    const { result, container } = await play(trick);
    expect(result).toMatchObject({ error_code: "unavailable", error_message: expect.stringContaining(reason) });
    const pod = `--field-selector=metadata.name=${container.id.replace("_", "-")}`;
    await expect.poll(() => release.sandboxGet("sandboxes", pod)).toEqual([]);
  });
});

test("the neighbours noticed nothing, and no pod restarted", async () => {
  await load.progress();
  expect((await load.stop()).failures).toEqual([]);
  const containers = (await release.get("pods")).flatMap(({ status }) => status.containerStatuses);
  expect(containers.filter(({ restartCount }) => restartCount > 0)).toEqual([]);
});

describe("with a short time limit, a container works on after", () => {
  beforeAll(async () => {
    await release.upgrade({ limits: { executionTimeout: "4s" } });
    // An open connection to the Service may still lead to the old gateway.
    [release.api] = await release.gateways();
  });

  test.concurrent.for(ENDLESS_CASES)("$name", survives);
});
