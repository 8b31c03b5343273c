import { type ChildProcess, type IOType, spawn } from "node:child_process";
import { once } from "node:events";

/**
 * Leaves a shell waiting on a pipe from this process, then becomes the command. However this process ends, the
 * pipe closes, and the shell ends the command's whole process group and removes its folder.
 */
const TETHER = `folder=$1; shift
(read -r _ <&3; kill -KILL $$; [ -z "$folder" ] || rm -rf -- "$folder"; kill -KILL 0) <&- >&- 2>&- &
exec "$@" 3<&-`;

export interface Tethered {
  process: ChildProcess;
  /** Resolves to how it ended, such as "status 1". */
  ended: Promise<string>;
  stop(): Promise<void>;
}

/** Starts a command that cannot outlive this process, even if this one is killed with SIGKILL. */
export function spawnTethered(
  command: string[],
  options: { env?: NodeJS.ProcessEnv; output: IOType | number; removeAfter?: string },
): Tethered {
  const child = spawn("/bin/sh", ["-c", TETHER, "paddock-tether", options.removeAfter ?? "", ...command], {
    env: options.env,
    detached: true,
    stdio: ["ignore", options.output, options.output, "pipe"],
  });
  const cut = () => child.stdio[3]?.destroy();
  const ended = once(child, "exit").then(([status, signal]) => {
    cut();
    return signal ?? `status ${status}`;
  });
  return {
    process: child,
    ended,
    async stop() {
      cut();
      await ended;
    },
  };
}

/** Resolves to the first match in what a command prints. Rejects, with its last words, if it ends first. */
export function waitForOutput(
  { process: child, ended }: Tethered,
  name: string,
  pattern: RegExp,
): Promise<RegExpExecArray> {
  return new Promise((resolve, reject) => {
    let output = "";
    const read = (chunk: Buffer) => {
      output = (output + chunk).slice(-8192);
      const match = pattern.exec(output);
      if (match) resolve(match);
    };
    child.stdout?.on("data", read);
    child.stderr?.on("data", read);
    child.once("close", async () =>
      reject(new Error(`${name} ended with ${await ended}: ${output.trim().split("\n").at(-1)}`)),
    );
  });
}
