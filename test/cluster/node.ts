/** What only the cluster of test/cluster/node allows. */
import { test } from "vitest";
import { CLUSTER, run } from "./kubectl.ts";

/** Sends a signal, such as STOP or CONT, to one of the node's components, such as kube-apiserver. */
export function signalComponent(component, signal) {
  return run(`${import.meta.dirname}/node/cluster`, "signal", signal, component);
}

/** A test that needs the node's processes or its network. On another cluster it is left out, and says so. */
export function testOnNode(name, ...rest) {
  if (CLUSTER === "node") return test(name, ...rest);
  process.stderr.write(`LEFT OUT, because it needs the node of test/cluster/node: ${name}\n`);
  test.skip(name, ...rest);
}
