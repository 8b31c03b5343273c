/** Containers on this machine, with no cluster: the same supervisor as in a pod, under bubblewrap. */
import { join } from "node:path";
import type { Logger } from "pino";
import type { Backend } from "../../containers/backend.ts";
import type { LifecyclePolicy } from "../../containers/lifecycle.ts";
import { messageOf } from "../../protocol/errors.ts";
import { DEFAULTS } from "../../protocol/limits.ts";
import { BUBBLEWRAP_ADVICE, bubblewrap, PACKAGE_PATH, WORKSPACE } from "./bubblewrap.ts";
import { LocalContainers } from "./containers.ts";
import { WarmPool } from "./pool.ts";
import { inspectPython, installPackage, type Python } from "./python.ts";
import type { SandboxTemplate } from "./sandbox.ts";
import { createScratch } from "./scratch.ts";

const MiB = 1024 * 1024;
const MIN_MEMORY_BYTES = 128 * MiB;

export interface LocalBackendOptions {
  policy: LifecyclePolicy;
  log: Logger;
  /** A command or a path, such as a virtual environment's. The default is `python3`. */
  python?: string;
  /** Without it, code has this user's files and no limit on processes or disk. */
  isolation: boolean;
  /** How many sandboxes wait, ready. */
  warm: number;
  /** Modules to import before a sandbox is ready. */
  preload: string[];
  /** For each sandbox's processes and files together. */
  memoryBytes?: number;
  now?: () => number;
}

/** Resolves once a sandbox has been seen to start, and otherwise rejects with what to do. */
export async function startLocalBackend(options: LocalBackendOptions): Promise<Backend> {
  const { policy, log, now = Date.now, memoryBytes = DEFAULTS.sandboxMemoryBytes } = options;
  if (process.platform !== "linux") {
    throw new Error("Local sandboxes need Linux. On this system, run Paddock in a Linux virtual machine or a cluster.");
  }
  if (memoryBytes < MIN_MEMORY_BYTES) {
    throw new RangeError(`A sandbox needs at least ${MIN_MEMORY_BYTES / MiB} MiB of memory.`);
  }
  const python = await inspectPython(options.python ?? "python3");
  const scratch = await createScratch();
  let pool: WarmPool | undefined;
  try {
    const packageFolder = join(scratch.path, "python");
    await installPackage(python, packageFolder);
    const template = sandboxTemplate({ ...options, memoryBytes }, python, packageFolder);
    pool = new WarmPool({ template, folder: scratch.privatePath, size: options.warm, log });
    await pool.open();
  } catch (cause) {
    await pool?.close();
    await scratch.remove();
    const reason = messageOf(cause);
    throw /^(bwrap|setpriv):|^spawn /.test(reason) ? new Error(`${reason}\n${BUBBLEWRAP_ADVICE}`, { cause }) : cause;
  }
  if (!options.isolation) log.warn("isolation is off: code can read and change whatever this user can");
  return new LocalContainers({ policy, pool, libraries: python.libraries, log, now, cleanUp: scratch.remove });
}

function sandboxTemplate(
  { isolation, preload, memoryBytes }: LocalBackendOptions & { memoryBytes: number },
  python: Python,
  packageFolder: string,
): SandboxTemplate {
  const command = [python.executable, "-P", "-s", "-m", "paddock_sandbox"];
  const env = {
    PATH: "/usr/local/bin:/usr/bin:/bin",
    LANG: "C.UTF-8",
    PADDOCK_PRELOAD: preload.join(","),
    PADDOCK_MEMORY_BYTES: String(memoryBytes),
  };
  if (!isolation) {
    // Outside a user namespace, the process limit would count all of this user's processes.
    return { command, env: { ...env, PYTHONPATH: packageFolder, PADDOCK_MAX_PROCESSES: "0" }, user: undefined };
  }
  const { prefix, user } = bubblewrap({ paths: python.paths, packageFolder, memoryBytes });
  return {
    command: [...prefix, ...command],
    env: { ...env, PYTHONPATH: PACKAGE_PATH, PADDOCK_WORKSPACE: WORKSPACE },
    user,
  };
}
