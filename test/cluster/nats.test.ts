/** The chart's NATS logins, its three-node option, and an external server behind TLS. */
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { connect } from "nats";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { apply, plainPod, run } from "./kubectl.ts";
import { digest, startLoad } from "./ledger.ts";
import { install, LEDGER_WORKER, merge, NATS_IMAGE } from "./release.ts";

const SMALL = { gateway: { replicas: 1 }, sandbox: { replicas: 1 } };

describe("on three servers", () => {
  let release;
  let servers;
  beforeAll(async () => {
    const workers = { other: { ...LEDGER_WORKER, replicas: 0 } };
    release = await install("three", { ...SMALL, nats: { replicas: 3 }, workers });
    servers = await release.reachService(`${release.name}-nats`, 4222);
  });
  afterAll(() => release?.uninstall());

  test("NATS takes no client without a login", async () => {
    await expect(connect({ servers })).rejects.toThrow(/Authorization Violation/);
  });

  test("a worker's login can neither read nor answer another toolset's calls", async () => {
    const { data } = await release.get("secret", `${release.name}-nats`);
    const nats = await connect({ servers, user: "worker-other", pass: atob(data["worker-other"]) });
    onTestFinished(() => nats.close());
    const refused = [];
    void (async () => {
      for await (const { permissionContext } of nats.status()) refused.push(permissionContext?.subject);
    })();

    const toWorkers = ["paddock.ledger.worker.any", "paddock.ledger.workers.all"];
    const reads = [
      ...toWorkers,
      ">",
      "paddock.*.relay.>",
      "paddock.ledger.>",
      "paddock.ledger.inbox.>",
      "_INBOX.>",
      "$KV.>",
      "$O.>",
    ];
    const writes = [
      ...toWorkers,
      "$JS.API.CONSUMER.MSG.NEXT.paddock-calls-ledger.workers",
      "$JS.API.CONSUMER.CREATE.paddock-calls-ledger",
      "$JS.API.STREAM.MSG.GET.paddock-calls-ledger",
      "$JS.ACK.paddock-calls-ledger.workers.1.1.1.1.0",
      "paddock.ledger.relay.any",
      "paddock.ledger.register",
    ];
    // The control: its own toolset's subjects are not refused.
    for (const subject of ["paddock.other.workers.any", ...reads]) nats.subscribe(subject, { callback() {} });
    for (const subject of ["paddock.other.relay.any", ...writes]) nats.publish(subject);
    await expect.poll(() => refused).toEqual([...reads, ...writes]);
  });

  test("with one server killed, calls go on and files are still there", async () => {
    const form = new FormData();
    form.set("file", new File(["kept three times"], "copy.txt"));
    const upload = { method: "POST", headers: { "x-api-key": release.key }, body: form };
    const uploaded = await fetch(`${release.api.url}/v1/files`, upload);
    expect(uploaded.status).toBe(200);
    const { id } = await uploaded.json();
    const load = await startLoad(release, { lanes: 2 });
    onTestFinished(load.halt);

    // The one that leads the toolset's queue.
    const monitor = await release.reachService(`${release.name}-nats`, 8222);
    const { account_details } = await (await fetch(`http://${monitor}/jsz?streams=true`)).json();
    const { cluster } = account_details
      .flatMap((one) => one.stream_detail ?? [])
      .find(({ name }) => name === "paddock-calls-ledger");
    expect(cluster.replicas).toHaveLength(2);
    await release.kill(cluster.leader);

    await load.progress();
    for (const { message } of (await load.stop()).failures) expect(message).toContain("outcome is unknown");
    await expect.poll(() => release.api.ok("GET", `/v1/files/${id}/content`)).toBe("kept three times");
  });
});

test("an external NATS that demands TLS, a private authority and passwords serves calls", async () => {
  const folder = await mkdtemp(`${tmpdir()}/paddock-tls-`);
  onTestFinished(() => rm(folder, { recursive: true }));
  const request = `req -x509 -newkey rsa:2048 -nodes -subj /CN=external -addext subjectAltName=DNS:external`;
  await run("openssl", ...request.split(" "), "-keyout", `${folder}/key`, "-out", `${folder}/crt`);
  const [crt, key] = await Promise.all(["crt", "key"].map((name) => readFile(`${folder}/${name}`, "utf8")));
  const conf = `
jetstream {store_dir: /tmp/nats}
tls {cert_file: /etc/nats/crt, key_file: /etc/nats/key}
authorization {users: [{user: front, password: first}, {user: back, password: second}]}`;

  function startServer({ namespace }) {
    const secret = (name, stringData) => ({
      apiVersion: "v1",
      kind: "Secret",
      metadata: { name, namespace },
      stringData,
    });
    const selector = { app: "external" };
    const volumeMounts = [
      { name: "conf", mountPath: "/etc/nats" },
      { name: "tmp", mountPath: "/tmp" },
    ];
    const volumes = [
      { name: "conf", secret: { secretName: "server" } },
      { name: "tmp", emptyDir: {} },
    ];
    const pod = plainPod({
      name: "external",
      namespace,
      labels: selector,
      image: NATS_IMAGE,
      args: ["-c", "/etc/nats/conf"],
      volumeMounts,
    });
    return apply(
      secret("server", { conf, crt, key }),
      secret("authority", { "ca.crt": crt }),
      secret("front", { user: "front", password: "first" }),
      secret("back", { user: "back", password: "second" }),
      merge(pod, { spec: { volumes, serviceAccountName: "companion" } }),
      {
        apiVersion: "v1",
        kind: "Service",
        metadata: { name: "external", namespace },
        spec: { selector, ports: [{ port: 4222 }] },
      },
    );
  }

  const external = { url: "tls://external:4222", caSecret: "authority", gatewaySecret: "front" };
  const values = { ...SMALL, nats: { external }, workers: { ledger: { natsSecret: "back" } } };
  const release = await install("tls", values, { before: startServer });
  onTestFinished(() => release.uninstall());
  expect(await release.get("statefulsets")).toEqual([]);
  const printed = await release.api.stdout(`print((await charge(id="tls"))["digest"])`, { toolsets: ["ledger"] });
  expect(printed).toBe(`${digest("charge", "tls")}\n`);
});
