import { expect, test } from "vitest";
import { containerIdOf, newContainerId } from "../../../src/containers/ids.ts";
import { never, pass, settle, startWorld } from "../../controller/world.ts";

test("a gateway finds what another has just claimed, extended or restarted, before its watch does", async () => {
  const { gateway, addGateway, server, pod } = await startWorld({ replicas: 1 });
  const behind = await addGateway();
  behind.connection.deaf = true;
  const get = ({ id }) => settle(behind.backend.get(id));

  const container = await gateway.claim();
  expect(await get(container)).toEqual(container);

  await pass(200_000);
  const extended = await settle(gateway.backend.touch(container.id));
  await pass(100_000);
  server.delete("pods", pod(container).metadata.name);
  await pass(1000);
  expect(await get(container)).toEqual({ ...extended, lost: "its pod was deleted" });

  const restarted = await gateway.claim({ id: container.id });
  expect(await get(container)).toEqual(restarted);
});

test("a warm Sandbox is nobody's container", async () => {
  const { gateway, warm } = await startWorld({ replicas: 1 });
  const { backend } = gateway;
  const before = warm();
  const id = containerIdOf(before[0].metadata.name);
  expect([await settle(backend.get(id)), await backend.touch(id), backend.list()]).toEqual([undefined, undefined, []]);
  await expect(settle(backend.endpoint(id, never))).rejects.toMatchObject({ status: 404 });
  await settle(backend.remove(id));
  expect(warm()).toEqual(before);
});

test("activity is written at most every 10 s, and each answer is what the Sandbox holds", async () => {
  const { gateway, server, sandbox } = await startWorld();
  const container = await gateway.claim();
  server.writes.length = 0;
  for (let step = 0; step < 550; step++) {
    const touches = await settle(Promise.all([1, 2, 3].map(() => gateway.backend.touch(container.id))));
    for (const { expiresAt } of touches) expect(expiresAt).toBe(Date.parse(sandbox(container).spec.claim.expiresAt));
    await pass(100);
  }
  expect(server.writes.filter((write) => write === "patch sandboxes")).toHaveLength(5);
});

test("a gateway with an old view never moves a deadline back", async () => {
  const { gateway, addGateway, sandbox } = await startWorld();
  const container = await gateway.claim();
  const cutOff = await addGateway();
  cutOff.connection.down = cutOff.connection.deaf = true;
  await pass(20_000);
  await settle(cutOff.backend.touch(container.id));
  await pass(60_000);
  const { expiresAt } = await settle(gateway.backend.touch(container.id));
  cutOff.connection.down = false;
  await pass(5000);
  expect(Date.parse(sandbox(container).spec.claim.expiresAt)).toBe(expiresAt);
});

test("while the API server is down, containers work and everything else is a 503", async () => {
  const { gateway } = await startWorld({ replicas: 2 });
  const { backend } = gateway;
  const container = await gateway.claim();
  gateway.connection.down = true;
  await pass(30_000);

  expect(await backend.get(container.id)).toEqual(container);
  expect(await settle(backend.touch(container.id))).toEqual(container);
  expect((await backend.endpoint(container.id, never)).address.port).toBe(7070);
  await expect(gateway.claim()).rejects.toMatchObject({ status: 503, retryAfterSeconds: 2 });
  await expect(settle(backend.get(newContainerId()))).rejects.toMatchObject({ status: 503 });
  await expect(settle(backend.remove(container.id))).rejects.toMatchObject({ status: 503 });
});

test("a removed container is gone at once, and removing it again does nothing", async () => {
  const { gateway } = await startWorld();
  const { backend } = gateway;
  const { id } = await gateway.claim();
  gateway.connection.lag.sandboxes = 5000;
  await settle(Promise.all([backend.remove(id), backend.remove(id)]));
  expect([backend.list(), await backend.touch(id), await settle(backend.get(id))]).toEqual([[], undefined, undefined]);
  await pass(10_000);
  expect(gateway.gone).toEqual([[id, "it was deleted"]]);
});

test("an expired container is not found even if no controller removes it", async () => {
  const { gateway, controller } = await startWorld();
  const { id } = await gateway.claim();
  await settle(controller.close());
  await pass(300_000);
  expect([await settle(gateway.backend.get(id)), gateway.backend.list()]).toEqual([undefined, []]);
});
