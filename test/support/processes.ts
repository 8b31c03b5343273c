import { readdirSync, readFileSync } from "node:fs";

function statOf(pid) {
  try {
    const [state, parent] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1).split(" ");
    return { pid, state, parent };
  } catch {
    return undefined;
  }
}

export function descendants(pid, all = readdirSync("/proc").map(statOf)) {
  return all
    .filter((stat) => stat?.parent === `${pid}`)
    .flatMap((child) => [child.pid, ...descendants(child.pid, all)]);
}

export const isRunning = (pid) => ![undefined, "Z"].includes(statOf(pid)?.state);
export const commandLine = (pid) => readFileSync(`/proc/${pid}/cmdline`, "utf8").replaceAll("\0", " ");

/** A line of a process's status, such as VmRSS, in MiB. */
export function memoryOf(pid, field) {
  return Number(new RegExp(`^${field}:\\s+(\\d+) kB`, "m").exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) / 1024;
}
