import { expect, test } from "vitest";
import { newContainerId, sandboxName } from "../../src/containers/ids.ts";
import { pass, settle, startWorld } from "./world.ts";

const images = (pods) => pods.map(({ spec }) => spec.containers[0].image).sort();

test("a pool whose caches lag by seconds still creates exactly what it needs", async () => {
  const { created, pool } = await startWorld({ replicas: 70, lag: { sandboxes: 3000, pods: 3000 } });
  expect([created("sandboxes"), created("pods")]).toEqual([70, 70]);
  expect(pool().status).toMatchObject({ replicas: 70, readyReplicas: 70, conditions: [{ reason: "Full" }] });
});

test("a pool refills behind a watch that has silently stalled", async () => {
  const { gateway, controller, warm } = await startWorld({ replicas: 1 });
  controller.connection.stalled = true;
  await gateway.claim();
  await pass(2000);
  expect(warm()).toHaveLength(0);
  await pass(15_000);
  expect(warm()).toHaveLength(1);
});

test("a full pool at rest writes nothing but the lease", async () => {
  const { server } = await startWorld({ replicas: 3 });
  server.writes.length = 0;
  await pass(15 * 60_000);
  expect(new Set(server.writes)).toEqual(new Set(["patch leases"]));
});

test("scaling down spares a Sandbox whose claim the controller has not seen", async () => {
  const { gateway, controller, changePool, sandboxes, sandbox } = await startWorld({ replicas: 3 });
  controller.connection.lag.sandboxes = 5000;
  const container = await gateway.claim();
  changePool({ replicas: 0 });
  await pass(10_000);
  expect(sandboxes()).toEqual([sandbox(container)]);
});

test("scaling down removes those that are not ready first", async () => {
  const { changePool, warm } = await startWorld({ replicas: 2 });
  const ready = warm();
  changePool({ replicas: 5 });
  await pass(200);
  changePool({ replicas: 2 });
  await pass(200);
  expect(warm()).toEqual(ready);
});

test("a new template replaces warm pods and leaves claimed ones", async () => {
  const { gateway, changePool, pods } = await startWorld({ replicas: 2 });
  await gateway.claim();
  changePool({ template: { image: "newer" } });
  await pass(5000);
  expect(images(pods())).toEqual(["newer", "newer", "sandbox"]);
});

test("a new secret replaces warm pods, and a restart or new libraries do not", async () => {
  const { controller, addController, changePool, created } = await startWorld({ replicas: 2 });
  await settle(controller.close());
  const restarted = addController();
  changePool({ libraries: ["pandas"] });
  await pass(5000);
  expect(created("pods")).toBe(2);

  await settle(restarted.close());
  addController({ secret: "another secret" });
  await pass(5000);
  expect(created("pods")).toBe(4);
});

test("an image that crashes is tried twice a minute, and the pool says why", async () => {
  const { pool, created, events, changePool } = await startWorld({ replicas: 1, image: "crashing" });
  await pass(100_000);
  expect(created("pods")).toBe(4);
  const message = "a warm Sandbox is not ready: its pod exited with code 1 while starting (no filter)";
  expect(pool().status.conditions).toMatchObject([{ status: "False", reason: "StartFailed", message }]);
  expect(events()).toContain("Warning StartFailed");

  changePool({ template: { image: "sandbox" } });
  await pass(4000);
  expect(pool().status.readyReplicas).toBe(1);
});

test("a warm pod that is deleted is replaced at once", async () => {
  const { server, pods, pool, created } = await startWorld({ replicas: 1 });
  server.delete("pods", pods()[0].metadata.name);
  await pass(4000);
  expect([created("sandboxes"), pool().status.readyReplicas]).toEqual([2, 1]);
});

test("a warm Sandbox applied by hand is not surplus, and can be claimed", async () => {
  const { server, gateway } = await startWorld();
  const id = newContainerId();
  server.create("sandboxes", { metadata: { name: sandboxName(id) }, spec: {} });
  await pass(5000);
  expect(await gateway.claim()).toMatchObject({ id });
});

test("deleting a pool removes its warm Sandboxes and spares its containers", async () => {
  const { server, gateway, pods, pod, sandbox } = await startWorld({ replicas: 2 });
  const container = await gateway.claim();
  server.delete("sandboxpools", "default");
  await pass(5000);
  expect(pods()).toEqual([pod(container)]);
  expect(sandbox(container).metadata.ownerReferences).toBeUndefined();
});
