import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, afterEach, beforeAll, beforeEach, expect, onTestFinished, test } from "vitest";
import { containerIdOf, sandboxName } from "../../src/containers/ids.ts";
import { kubectl } from "./kubectl.ts";
import { startLoad } from "./ledger.ts";
import { signalComponent, testOnNode } from "./node.ts";
import { install } from "./release.ts";
import { metric, warmNames, watchPods } from "./sandboxes.ts";

// Shorter than the outage below, so that only recorded activity can save a container.
const IDLE_TIMEOUT = "20s";
const WARM = 2;
let release;
let pods;
let load;

beforeAll(async () => {
  const values = { controller: { replicas: 2 }, limits: { idleTimeout: IDLE_TIMEOUT }, sandbox: { replicas: WARM } };
  release = await install("controller", values);
});
afterAll(() => release?.uninstall());

beforeEach(async () => {
  pods = watchPods(release);
  load = await startLoad(release, { lanes: 2 });
});

afterEach(async () => {
  pods.stop();
  await load.halt();
});

const leader = async () => (await release.get("lease", `${release.name}-controller`)).spec.holderIdentity.split("_")[0];

/** More claims than the pool holds need a controller at work. */
async function expectColdClaimsServed() {
  const outputs = await Promise.all(Array.from({ length: WARM + 1 }, () => release.api.stdout("print(1)")));
  expect(new Set(outputs)).toEqual(new Set(["1\n"]));
}

async function expectUnharmed() {
  await load.progress();
  expect((await load.stop()).failures).toEqual([]);
  await expect.poll(() => warmNames(release)).toHaveLength(WARM);
  // Two leaders may both refill the pool, and one may make a pod for a spare that the other has just removed.
  const log = await release.logs("gateway");
  const made = pods.all().flatMap(({ name }) => (log.includes(containerIdOf(name)) ? [name] : []));
  expect(made.length).toBeGreaterThan(0);
  expect(made, "each container had one pod").toEqual([...new Set(made)]);
}

/** A proxy to the API server that can let its open connections go silent without closing them. */
async function startProxy({ hostname, port }) {
  const pairs = [];
  const server = createServer((near) => {
    const far = connect(Number(port || 443), hostname);
    for (const socket of [near, far]) socket.on("error", () => {});
    near.pipe(far).pipe(near);
    pairs.push([near, far]);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    for (const socket of pairs.flat()) socket.destroy();
  });
  return { port: server.address().port, stall: () => pairs.map(([near, far]) => [near.unpipe(), far.unpipe()]) };
}

/** A controller in a process of the test's own, with a lease of its own: it leads whatever the release's do. */
async function startRival() {
  const config = JSON.parse(await kubectl("config", "view", "--minify", "--flatten", "--output=json"));
  const { cluster } = config.clusters[0];
  const server = new URL(cluster.server);
  const proxy = await startProxy(server);
  Object.assign(cluster, { server: `https://127.0.0.1:${proxy.port}`, "tls-server-name": "kubernetes.default.svc" });
  const folder = mkdtempSync(join(tmpdir(), "paddock-rival-"));
  writeFileSync(join(folder, "kubeconfig"), JSON.stringify(config));

  const env = {
    ...process.env,
    KUBECONFIG: join(folder, "kubeconfig"),
    PADDOCK_PORT: "0",
    PADDOCK_SECRET: atob((await release.get("secret", `${release.name}-signing`)).data.secret),
    PADDOCK_SANDBOX_NAMESPACE: release.sandboxNamespace,
    PADDOCK_IDLE_TIMEOUT: IDLE_TIMEOUT,
    PADDOCK_LEASE_NAMESPACE: release.namespace,
    PADDOCK_LEASE_NAME: "rival",
  };
  const child = spawn(process.execPath, [join(import.meta.dirname, "../../src/cli/main.ts"), "controller"], { env });
  const exited = once(child, "exit");
  let log = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (log += text));
  onTestFinished(async () => {
    child.kill();
    await exited;
    rmSync(folder, { recursive: true });
  });
  await expect.poll(() => log).toContain("leading");
  return { stall: proxy.stall, log: () => log };
}

test("when the leading controller is killed, another takes over and no request fails", async () => {
  expect(await metric(release, ["controller"], /^paddock_controller_leader/)).toBe(1);
  const killed = await leader();
  await release.kill(killed);
  await expectColdClaimsServed();
  expect(await leader()).not.toBe(killed);
  await expectUnharmed();
});

test("two controllers that both lead do no harm", async () => {
  await startRival();
  for (let round = 0; round < 3; round++) await expectColdClaimsServed();
  await expectUnharmed();
});

testOnNode("while the API server is stopped for 30 s, runs go on, and afterwards only idle containers go", async () => {
  // A lane that replaced its container now would need the API server, so this load keeps to one each.
  await load.stop();
  load = await startLoad(release, { lanes: 2, restMs: 2000 });
  const busy = load.containers();
  const idle = await release.api.ok("POST", "/v1/containers", {});

  await signalComponent("kube-apiserver", "STOP");
  try {
    const outage = sleep(30_000);
    const [claim] = await Promise.all([release.api.request("POST", "/v1/containers", {}), load.progress()]);
    expect([claim.status, claim.headers.has("retry-after")]).toEqual([503, true]);
    await outage;
    await load.progress();
  } finally {
    await signalComponent("kube-apiserver", "CONT");
  }

  await expect.poll(() => pods.named(sandboxName(idle.id))[0].goneAt).toBeDefined();
  for (const id of busy) expect(pods.named(sandboxName(id))).toEqual([{ name: sandboxName(id) }]);
  const listed = async () => (await release.api.ok("GET", "/v1/containers")).data;
  await expect.poll(listed, { timeout: 10_000, message: "the refused claim left no container" }).toEqual([]);
  await expectUnharmed();
});

test("a controller whose watches stall silently notices, and catches up", async () => {
  const rival = await startRival();
  await release.kubectl("scale", `deployment/${release.name}-controller`, "--replicas=0");
  await release.kubectl("wait", "pods", "--selector=app.kubernetes.io/component=controller", "--for=delete");
  rival.stall();
  await expectColdClaimsServed();
  expect(rival.log()).toContain("the watch was silent");
  await expectUnharmed();
});
