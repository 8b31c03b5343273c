/** How long a new container takes to give its first result. Every sample starts from a quiet cluster. */
import { connect } from "node:net";
import { LINK_PORT } from "../../../src/protocol/link.ts";
import { plainPod, run } from "../../cluster/kubectl.ts";
import { IMAGES } from "../../cluster/release.ts";
import { compare, interleave, timed } from "../measure.ts";
import { size, until, withBench } from "./bench.ts";

const PYTHON = new URL("../../../.venv/bin/python", import.meta.url).pathname;

async function firstResult(bench) {
  await bench.settle();
  const { ms, id } = await bench.execute({ code: "print(1)" }, "1\n");
  await bench.remove(id);
  return ms;
}

export const warm = () =>
  withBench({ warm: 2 }, async (bench) => {
    await bench.release.kubectl("create", "configmap", "baseline");
    const path = `/api/v1/namespaces/${bench.release.namespace}/configmaps/baseline`;
    async function write() {
      await bench.settle();
      return timed(() => bench.kube("PATCH", path, { data: { now: `${Date.now()}` } }));
    }
    const sides = { paddock: () => firstResult(bench), "one write to the API server": write };
    compare("New container and first result, warm", await interleave(size(15, 5), sides, 2), { atMost: 3 });
  });

export const llmSandbox = () =>
  withBench({ warm: 2 }, async (bench) => {
    const { namespace, kubectl } = bench.release;
    const labels = { app: "llm-sandbox" };
    const pod = plainPod({ name: "", namespace, labels, image: IMAGES.sandbox, command: ["sleep", "600"] });
    async function session() {
      await bench.settle();
      const ms = await run(PYTHON, `${import.meta.dirname}/llm_sandbox_session.py`, JSON.stringify(pod));
      await kubectl("delete", "pods", "--selector=app=llm-sandbox");
      return Number(ms);
    }
    const sides = { "llm-sandbox": session, paddock: () => firstResult(bench) };
    compare("Faster than llm-sandbox to a first result", await interleave(size(4, 2), sides), { atLeast: 50 });
  });

export const cold = () =>
  withBench({ warm: 0 }, async (bench) => {
    async function barePod() {
      await bench.settle();
      const name = `bare-${Date.now()}`;
      const ms = await timed(() => startBarePod(bench, name));
      await bench.release.kubectl("delete", "pod", name);
      return ms;
    }
    const sides = { paddock: () => firstResult(bench), "a bare pod's port answers": barePod };
    compare("New container and first result, empty pool", await interleave(size(12, 4), sides), { atMost: 1.1 });
  });

/** The least that runs the image, outside the sandbox namespace: no limits, quota, probe or network policy. */
async function startBarePod(bench, name) {
  const { namespace } = bench.release;
  const env = [{ name: "PADDOCK_TOKEN_HASH", value: "0".repeat(64) }];
  const volumeMounts = [{ name: "workspace", mountPath: "/workspace" }];
  const pod = plainPod({ name, namespace, image: IMAGES.sandbox, env, volumeMounts });
  Object.assign(pod.spec, { volumes: [{ name: "workspace", emptyDir: {} }], automountServiceAccountToken: false });

  const path = `/api/v1/namespaces/${namespace}/pods`;
  const { resourceVersion } = (await bench.kube("POST", path, pod)).metadata;
  const query = new URLSearchParams({ watch: "true", fieldSelector: `metadata.name=${name}`, resourceVersion });
  for await (const { object } of bench.watch(`${path}?${query}`)) {
    if (!object.status.podIP) continue;
    const [host, port] = (await bench.release.reach(object.status.podIP, LINK_PORT)).split(":");
    return until("the bare pod's port answers", () => accepts(host, Number(port)), { timeout: 60_000, interval: 3 });
  }
  throw new Error("the bare pod got no address");
}

function accepts(host, port) {
  return new Promise((resolve) => {
    const socket = connect(port, host, () => resolve(socket.destroy()));
    socket.on("error", () => resolve(false));
  });
}
