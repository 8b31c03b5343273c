import { expect, test } from "vitest";
import { sandboxName } from "../../../src/containers/ids.ts";
import { KubeError } from "../../../src/kube/errors.ts";
import { CLAIM, never, pass, settle, startWorld } from "../../controller/world.ts";

test.each([0, 2000])("two claims never share a pod, with gateways' caches %i ms behind", async (lag) => {
  const { gateway, addGateway, created, warm } = await startWorld({ replicas: 5 });
  const gateways = [gateway, await addGateway()];
  for (const { connection } of gateways) connection.lag.sandboxes = lag;

  for (let round = 1; round <= 3; round++) {
    const claims = Array.from({ length: 20 }, async (_, index) => {
      const { backend } = gateways[index % 2];
      const { id } = await backend.claim({ ...CLAIM, key: `key-${index}` }, never);
      return { id, key: `key-${index}`, host: (await backend.endpoint(id, never)).address.host };
    });
    const claimed = await settle(Promise.all(claims));
    await pass(10_000);
    expect(new Set(claimed.map(({ host }) => host)).size).toBe(20);
    for (const { id, key } of claimed) expect(await gateway.backend.get(id)).toMatchObject({ key });
    expect([created("pods"), warm().length]).toEqual([5 + 20 * round, 5]);
  }
});

test("a warm claim is one write, and a container costs at most 8 with its replacement", async () => {
  const { gateway, server } = await startWorld({ replicas: 2 });
  const writes = () => server.writes.filter((write) => !/leases|events/.test(write));
  server.writes.length = 0;
  await gateway.claim();
  expect(writes()).toEqual(["patch sandboxes"]);
  await pass(300_000);
  expect(writes()).toContain("delete pods");
  expect(writes().length).toBeLessThanOrEqual(8);
});

test("claims take ready Sandboxes first, then starting ones, and are counted", async () => {
  const { gateway, changePool, warm } = await startWorld({ replicas: 1 });
  const [ready] = warm();
  changePool({ replicas: 20 });
  await pass(200);
  const starting = warm().map(({ metadata }) => metadata.name);
  expect(sandboxName((await gateway.claim()).id)).toBe(ready.metadata.name);
  expect(starting).toContain(sandboxName((await gateway.claim()).id));

  const metrics = await gateway.registry.metrics();
  expect(metrics).toContain('paddock_claims_total{pool="default",start="warm",outcome="ok"} 1');
  expect(metrics).toContain('paddock_claims_total{pool="default",start="cold",outcome="ok"} 1');
});

test("a cold claim has its address before the pod's probe has passed", async () => {
  const { gateway, pod } = await startWorld();
  const container = await gateway.claim();
  const { podIP, containerStatuses } = pod(container).status;
  expect(containerStatuses[0].started).toBeUndefined();
  expect((await gateway.backend.endpoint(container.id, never)).address).toEqual({ host: podIP, port: 7070 });
});

const refusePods = (plural) => {
  if (plural === "pods") throw new KubeError(403, "exceeded quota: sandboxes");
};

test.each([
  ["its image cannot be pulled", "missing", () => {}],
  ["its pod exited with code 1 while starting (no filter)", "crashing", () => {}],
  ["the sandbox namespace's quota is used up (exceeded quota: sandboxes)", "sandbox", refusePods],
])("a claim fails within seconds, leaving nothing, when %s", async (cause, image, admit) => {
  const { gateway, server, sandboxes, pods } = await startWorld({ image });
  server.admit = admit;
  const startedAt = Date.now();
  await expect(gateway.claim()).rejects.toMatchObject({
    status: 503,
    message: `The container could not start: ${cause}.`,
  });
  expect(Date.now() - startedAt).toBeLessThan(6000);
  await pass(2000);
  expect([...sandboxes(), ...pods()]).toEqual([]);
});

test("a claim rides out a quota that is full for a moment", async () => {
  const { gateway, server } = await startWorld();
  const freeAt = Date.now() + 2000;
  server.admit = (plural) => Date.now() < freeAt && refusePods(plural);
  expect(await gateway.claim()).toMatchObject({ tenant: "acme" });
});

test("with no controller, a claim gives up and says so", async () => {
  const { gateway, controller, sandboxes } = await startWorld({ idleTimeout: 10_000 });
  await settle(controller.close());
  await expect(gateway.claim()).rejects.toThrow("no pod ran within 120 s, so the controller may be down");
  expect(sandboxes()).toEqual([]);
});

test("an abandoned claim leaves nothing", async () => {
  const { gateway, sandboxes, pods } = await startWorld();
  const client = new AbortController();
  setTimeout(() => client.abort(new Error("the client left")), 100);
  await expect(settle(gateway.backend.claim(CLAIM, client.signal))).rejects.toThrow("the client left");
  await pass(2000);
  expect([...sandboxes(), ...pods()]).toEqual([]);
});

test.each(["gpu", "../pods", "..", ""])("the unknown pool %j is a 404", async (pool) => {
  const { gateway } = await startWorld();
  await expect(gateway.claim({ pool })).rejects.toMatchObject({ status: 404 });
  expect(() => gateway.backend.libraries(pool)).toThrow("There is no pool named");
});

test("an ID restarts in a new pod, with a new token, while its old pod is still terminating", async () => {
  const { gateway, pod } = await startWorld();
  const { id } = await gateway.claim();
  const [old, oldPod] = [await gateway.backend.endpoint(id, never), pod({ id })];
  await settle(gateway.backend.remove(id));

  expect(await gateway.claim({ id })).toMatchObject({ id });
  const restarted = await gateway.backend.endpoint(id, never);
  expect(pod({ id }).metadata.uid).not.toBe(oldPod.metadata.uid);
  expect(restarted.address.host).toBe(pod({ id }).status.podIP);
  expect(restarted.token).not.toBe(old.token);
  await pass(10_000);
  expect(gateway.gone).toEqual([[id, "it was deleted"]]);
});

test("only a container that is over can be restarted, and only by its tenant", async () => {
  const { gateway, server } = await startWorld();
  const { id } = await gateway.claim();
  await expect(gateway.claim({ id })).rejects.toMatchObject({ status: 409 });

  server.delete("pods", sandboxName(id));
  await pass(1000);
  await expect(gateway.claim({ id, tenant: "other" })).rejects.toMatchObject({ status: 409 });
  expect((await gateway.claim({ id })).lost).toBeUndefined();
});

test.each([0, 1])("a claim whose answer is lost leaves nothing, with %i warm", async (replicas) => {
  const { gateway, server, sandboxes } = await startWorld({ replicas });
  const unsubscribe = server.onChange(({ object }) => {
    gateway.connection.down ||= object.spec?.claim !== undefined;
  });
  await expect(gateway.claim()).rejects.toMatchObject({ status: 503 });
  unsubscribe();
  await pass(5000);
  const claimed = () => sandboxes().filter(({ spec }) => spec.claim);
  expect(claimed()).toHaveLength(1);
  gateway.connection.down = false;
  await pass(2000);
  expect(claimed()).toEqual([]);
});

test("a claim under way is listed by other gateways, and by its own once it is done", async () => {
  const { gateway, addGateway } = await startWorld();
  const other = await addGateway();
  const claim = gateway.backend.claim(CLAIM, never);
  await pass(100);
  expect([gateway.backend.list().length, other.backend.list().length]).toEqual([0, 1]);
  expect([await settle(claim)]).toEqual(gateway.backend.list());
});
