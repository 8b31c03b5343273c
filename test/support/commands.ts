import { execFile } from "node:child_process";
import { MAIN, testEnv } from "./dev.ts";

/** Runs a program to its end, whatever its status. */
export function runProgram(program, args, { input = "", env = {}, cwd = undefined } = {}) {
  return new Promise((resolve) => {
    const child = execFile(program, args, { env: testEnv(env), cwd }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

export const paddock = (args, options = {}) => runProgram(process.execPath, [MAIN, ...args], options);
