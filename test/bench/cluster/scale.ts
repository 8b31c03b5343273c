/** The controller with thousands of Sandboxes. Their pods name a scheduler that does not exist, so none ever runs. */
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { apply } from "../../cluster/kubectl.ts";
import { IMAGES } from "../../cluster/release.ts";
import { manifest } from "../../cluster/sandboxes.ts";
import { compare, interleave, report, timed } from "../measure.ts";
import { size, until, withBench } from "./bench.ts";

const PODS_MADE = 'paddock_kube_requests_total{method="POST",resource="pods",code="201"}';
const REST_SECONDS = 30;

export const scale = () =>
  withBench({ warm: 0, values: { sandbox: { quota: { pods: 10_000 } } } }, async (bench) => {
    const { release } = bench;
    const [large, small] = [size(5000, 500), size(500, 50)];
    const [{ status }] = await release.pods("controller");
    const metricsUrl = `http://${await release.reach(status.podIP, 8080)}/metrics`;
    const [cpuAtRest, resident] = [[], []];

    async function read(series) {
      const lines = (await (await fetch(metricsUrl)).text()).split("\n");
      const sample = (name) => Number(lines.find((line) => line.startsWith(`${name} `))?.slice(name.length) ?? 0);
      resident.push(sample("process_resident_memory_bytes"));
      return sample(series);
    }

    const template = { image: IMAGES.sandbox, schedulerName: "nobody" };
    await apply(manifest(release, "SandboxPool", "many", { replicas: 0, template }));
    const pool = `/apis/paddock.dev/v1alpha1/namespaces/${release.sandboxNamespace}/sandboxpools/many`;
    const resize = (replicas) => bench.kube("PATCH", pool, { spec: { replicas } });

    async function converge(count) {
      const made = await read(PODS_MADE);
      const ms = await timed(async () => {
        await resize(count);
        await until(`there are ${count} pods`, async () => (await read(PODS_MADE)) >= made + count, { interval: 100 });
      });
      const names = async (kind) =>
        (await release.sandboxKubectl("get", kind, "--output=name")).match(/container-\w+/g);
      const sandboxes = await names("sandboxes");
      assert.equal(sandboxes.length, count);
      assert.deepEqual(await names("pods"), sandboxes);
      if (count === large) {
        // Node collects a burst's garbage some seconds after it.
        await sleep(REST_SECONDS * 1000);
        const used = await read("process_cpu_seconds_total");
        await sleep(REST_SECONDS * 1000);
        cpuAtRest.push(((await read("process_cpu_seconds_total")) - used) / REST_SECONDS);
      }
      await resize(0);
      await bench.settle();
      return ms;
    }

    await converge(small);
    const sides = { [`${large} Sandboxes`]: () => converge(large), [`${small} Sandboxes`]: () => converge(small) };
    compare("Time to converge, with ten times as many", await interleave(1, sides, 0), { atMost: 12 });
    report("The controller's memory, at most", Math.max(...resident) / 2 ** 20, " MiB", { atMost: 400 });
    report("Its CPU at rest, at most", Math.max(...cpuAtRest) * 100, "% of a core", { atMost: 1 });
  });
