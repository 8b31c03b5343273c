import { afterAll, beforeAll, expect, test } from "vitest";
import { sandboxName } from "../../src/containers/ids.ts";
import { install } from "./release.ts";
import { LEAN, metric, names, watchPods } from "./sandboxes.ts";

const [WARM, CLAIMS, ROUNDS] = [5, 20, 10];
let release;
let pods;

beforeAll(async () => {
  const sandbox = { replicas: WARM, resources: { requests: { memory: "32Mi" } } };
  release = await install("claims", { ...LEAN, gateway: { replicas: 2 }, sandbox });
  pods = watchPods(release);
});

afterAll(async () => {
  pods?.stop();
  await release?.uninstall();
});

// A pod that two claims shared would count past 1.
const CODE = `
import socket
uses = globals().get("uses", 0) + 1
print(socket.gethostname(), uses)
`;

test("two claims never share a pod, and no more pods are made than the claims and the refill need", async () => {
  const gateways = await release.gateways();
  expect(gateways).toHaveLength(2);
  const served = new Set();

  for (let round = 1; round <= ROUNDS; round++) {
    const claims = Array.from({ length: CLAIMS }, (_, index) => gateways[index % 2].execute({ code: CODE }));
    const executions = await Promise.all(claims);
    for (const { container, result } of executions) {
      expect(result.stdout).toBe(`${sandboxName(container.id)} 1\n`);
      served.add(result.stdout);
    }
    expect(served.size).toBe(CLAIMS * round);

    await Promise.all(executions.map(({ container }) => release.api.ok("DELETE", `/v1/containers/${container.id}`)));
    await expect.poll(() => pods.all().filter(({ goneAt }) => !goneAt)).toHaveLength(WARM);
    await release.sandboxKubectl("wait", "sandboxes", "--all", "--for=condition=Ready", "--timeout=1m");
    expect(await names(release, "sandboxes")).toHaveLength(WARM);
    expect(pods.all()).toHaveLength(WARM + CLAIMS * round);
  }

  const counted = (start) => metric(release, ["gateway"], new RegExp(`^paddock_claims_total.*${start}.*outcome="ok"`));
  expect(await counted("warm")).toBeGreaterThanOrEqual(WARM * ROUNDS);
  expect((await counted("warm")) + (await counted("cold"))).toBe(CLAIMS * ROUNDS);
}, 480_000);
