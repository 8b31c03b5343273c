/** Tool calls on the cluster: how they scale with workers, and what they cost the API server. */
import { writeCount } from "../../cluster/sandboxes.ts";
import { compare, interleave, report } from "../measure.ts";
import { size, withBench } from "./bench.ts";

const worker = (replicas) => ({
  replicas,
  concurrency: 4,
  module: "/bench/worker.ts",
  volumes: [{ name: "bench", configMap: { name: "worker" } }],
  volumeMounts: [{ name: "bench", mountPath: "/bench" }],
});

const before = (release) =>
  release.kubectl("create", "configmap", "worker", `--from-file=${import.meta.dirname}/worker.ts`);

async function gather(bench, container, toolset, count, ms) {
  const code = `
results = await asyncio.gather(*(echo({"n": n, "ms": ${ms}}) for n in range(${count})))
print(results == [str(n) for n in range(${count})])`;
  return (await bench.execute({ code, container, toolsets: [toolset] }, "True\n")).ms;
}

export const workers = () =>
  withBench({ warm: 0, before, values: { workers: { one: worker(1), four: worker(4) } } }, async (bench) => {
    const { id } = await bench.execute({ code: "" }, "");
    const sides = {
      "1 replica of 4 slots": () => gather(bench, id, "one", 200, 50),
      "4 replicas": () => gather(bench, id, "four", 200, 50),
    };
    compare("200 calls of 50 ms, faster with 4 replicas", await interleave(size(6, 3), sides), { atLeast: 3.5 });
  });

export const writes = () =>
  withBench({ warm: 2, before, values: { workers: { one: worker(1) } } }, async (bench) => {
    async function writesOf(work) {
      await bench.settle();
      const before = await writeCount(bench.release);
      await bench.remove(await work((await bench.execute({ code: "print(1)" }, "1\n")).id));
      await bench.settle();
      return (await writeCount(bench.release)) - before;
    }
    const idle = await interleave(size(4, 2), { writes: () => writesOf((id) => id) }, 0);
    report("Writes from a claim to its removal and replacement, at most", Math.max(...idle.writes), "", { atMost: 8 });

    // All within 10 s of the claim, since after that the container's deadline is due a write.
    await writesOf(async (id) => {
      const containerWrites = () => writeCount(bench.release, ["gateway"]);
      const before = await containerWrites();
      await gather(bench, id, "one", 500, 0);
      report("Writes for 500 tool calls", (await containerWrites()) - before, "", { atMost: 0 });
      return id;
    });
  });
