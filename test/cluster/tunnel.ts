import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { CLUSTER } from "./kubectl.ts";

/**
 * `reach(ip, port)` gives a "host:port" at which this process reaches a pod or a Service. On the test node that is
 * the address itself. Elsewhere it leads through the companion pod, so that a Service still spreads connections.
 */
export async function openTunnel(namespace) {
  if (CLUSTER === "node") return { reach: async (ip, port) => `${ip}:${port}`, close() {} };

  const forward = spawn("kubectl", ["port-forward", `--namespace=${namespace}`, "pod/companion", ":8082"]);
  const [line] = await once(forward.stdout, "data");
  const entrance = Number(/127\.0\.0\.1:(\d+)/.exec(line)[1]);
  forward.stdout.resume();
  forward.stderr.resume();

  async function reach(ip, port) {
    const server = createServer((near) => {
      const far = connect(entrance, "127.0.0.1");
      far.write(`${ip} ${port}`.padEnd(64));
      near.on("error", () => far.end().resume());
      far.on("error", () => near.destroy());
      near.pipe(far).pipe(near);
    });
    await once(server.unref().listen(0, "127.0.0.1"), "listening");
    return `127.0.0.1:${server.address().port}`;
  }
  return { reach, close: () => forward.kill() };
}
