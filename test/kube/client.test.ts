import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { KubeConfig } from "@kubernetes/client-node";
import { pino } from "pino";
import { Registry } from "prom-client";
import { expect, onTestFinished, test, vi } from "vitest";
import { httpApis } from "../../src/kube/api.ts";
import { KubeClient } from "../../src/kube/client.ts";
import { POD } from "../../src/kube/pod.ts";

const never = new AbortController().signal;
const pod = (name) => ({ metadata: { name, uid: name, resourceVersion: "7", creationTimestamp: "" }, spec: {} });

async function serve(handler) {
  const folder = mkdtempSync(join(tmpdir(), "paddock-kube-"));
  const tokenFile = join(folder, "token");
  writeFileSync(tokenFile, "first");
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  const config = new KubeConfig();
  config.loadFromClusterAndUser(
    { name: "test", server: `http://127.0.0.1:${server.address().port}`, skipTLSVerify: true },
    { name: "test", authProvider: { name: "tokenFile", config: { tokenFile } } },
  );
  const client = new KubeClient(config, new Registry());
  onTestFinished(() => {
    vi.useRealTimers();
    client.close();
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });
  return { server, tokenFile, pods: httpApis(client, pino({ level: "silent" }))(POD, "sandboxes") };
}

test("requests share one connection, and pick up a rotated token", async () => {
  const seen = [];
  const { pods, tokenFile } = await serve(({ socket, headers }, response) => {
    seen.push({ socket, token: headers.authorization });
    response.end(JSON.stringify(pod("a")));
  });
  await pods.get("a");
  writeFileSync(tokenFile, "second");
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 120_000 });
  await pods.get("a");
  expect(seen.map(({ token }) => token)).toEqual(["Bearer first", "Bearer second"]);
  expect(seen[1].socket).toBe(seen[0].socket);
});

test.each([
  ["before its headers", () => {}],
  ["in its body", (_, response) => response.write("{")],
])("an answer that stalls %s times out", async (_, handler) => {
  const { pods, server } = await serve(handler);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  const outcome = pods.get("a").catch((error) => error.message);
  await once(server, "request");
  await vi.advanceTimersByTimeAsync(15_000);
  expect(await outcome).toBe("the API server did not answer in time");
});

test.each([
  [403, '{"kind": "Status", "message": "exceeded quota"}', "exceeded quota"],
  [502, "Bad Gateway\n", "Bad Gateway"],
])("a %i keeps its status and message", async (status, body, message) => {
  const { pods } = await serve((_, response) => response.writeHead(status).end(body));
  await expect(pods.create({})).rejects.toMatchObject({ status, message });
});

test("a list follows its pages, and skips an object that it cannot read", async () => {
  const { pods } = await serve(({ url }, response) => {
    const page = url.endsWith("continue=a%2Bb")
      ? { metadata: { resourceVersion: "9" }, items: [pod("b")] }
      : { metadata: { resourceVersion: "9", continue: "a+b" }, items: [pod("a"), { ...pod("odd"), spec: 1 }] };
    response.end(JSON.stringify(page));
  });
  const { objects, version } = await pods.list(never);
  expect([version, ...objects.map(({ metadata }) => metadata.name)]).toEqual(["9", "a", "b"]);
});

test("a watch yields events until the server reports an error", async () => {
  const lines = [
    { type: "ADDED", object: pod("a") },
    { type: "BOOKMARK", object: { metadata: { resourceVersion: "8" } } },
    { type: "ERROR", object: { code: 410, message: "too old" } },
  ];
  const { pods } = await serve((_, response) => response.write(lines.map((l) => `${JSON.stringify(l)}\n`).join("")));
  const watch = pods.watch("1", 10, never);
  expect((await watch.next()).value).toMatchObject({ type: "ADDED", version: "7" });
  expect((await watch.next()).value).toEqual({ type: "BOOKMARK", version: "8" });
  await expect(watch.next()).rejects.toMatchObject({ status: 410 });
});

test.each(["cut", "aborted"])("a watch that is %s in mid-stream fails, and does not hang", async (ending) => {
  const { pods, server } = await serve((_, response) => {
    response.write(`${JSON.stringify({ type: "ADDED", object: pod("a") })}\n{"type":`);
  });
  const stop = new AbortController();
  const watch = pods.watch("1", 10, stop.signal);
  await watch.next();
  if (ending === "cut") server.closeAllConnections();
  else stop.abort();
  await expect(watch.next()).rejects.toThrow("aborted");
});
