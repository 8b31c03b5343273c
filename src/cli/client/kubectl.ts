import { execFile } from "node:child_process";
import { spawnTethered, type Tethered } from "../tether.ts";

/** The user's own kubectl, so that every kubeconfig and credential plugin that works for it works here. */
export class Kubectl {
  readonly #flags: string[];

  constructor({ kubeconfig, context }: { kubeconfig?: string; context?: string }) {
    this.#flags = [...(kubeconfig ? [`--kubeconfig=${kubeconfig}`] : []), ...(context ? [`--context=${context}`] : [])];
  }

  run(args: string[], input = ""): Promise<string> {
    return new Promise((resolve, reject) => {
      const child = execFile(
        "kubectl",
        [...this.#flags, ...args],
        { maxBuffer: 2 ** 28, timeout: 150_000 },
        (error, stdout, stderr) => {
          if (!error) resolve(stdout);
          else if (error.code === "ENOENT") reject(new Error("kubectl is not installed, or not on the PATH."));
          else reject(new Error(`kubectl ${args[0]}: ${stderr.trim().split("\n").at(-1) || error.message}`));
        },
      );
      child.stdin?.on("error", () => {}).end(input);
    });
  }

  async get<T>(...args: string[]): Promise<T> {
    return JSON.parse(await this.run(["get", ...args, "--output=json"]));
  }

  start(args: string[]): Tethered {
    return spawnTethered(["kubectl", ...this.#flags, ...args], { output: "pipe" });
  }
}
