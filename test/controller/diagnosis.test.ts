import { expect, test } from "vitest";
import { diagnose } from "../../src/controller/diagnosis.ts";
import { POD } from "../../src/kube/pod.ts";
import { containerState } from "./world.ts";

const pod = (status, metadata = {}) =>
  POD.schema.parse({
    metadata: { name: "p", uid: "u", resourceVersion: "1", creationTimestamp: "", ...metadata },
    spec: {},
    status,
  });
const condition = (type, status, more = {}) => ({ conditions: [{ type, status, ...more }] });
const readiness = (containers, whole) => ({
  conditions: [
    { type: "ContainersReady", status: containers },
    { type: "Ready", status: whole },
  ],
});
const waiting = (reason) => ({ podIP: "10.0.0.1", ...containerState({ waiting: { reason } }) });
const running = (more) => ({ podIP: "10.0.0.1", ...containerState({ running: {} }, more) });
const exited = (terminated) => ({ phase: "Failed", ...containerState({ terminated }) });

test.each([
  ["Pending", "Starting", {}],
  ["Pending", "Starting", waiting("ContainerCreating")],
  ["Pending", "Starting", containerState({ running: {} })],
  ["Pending", "Unschedulable", condition("PodScheduled", "False")],
  ["Pending", "ImageUnavailable", waiting("ImagePullBackOff")],
  ["Pending", "ImageUnavailable", waiting("InvalidImageName")],
  ["Pending", "ContainerError", waiting("CreateContainerConfigError")],
  ["Running", "Starting", running({ started: false })],
  ["Running", "Ready", { ...running({ started: true }), ...readiness("True", "True") }],
  ["Running", "Ready", { ...running({ started: true }), ...readiness("False", "False") }],
  ["Running", "PodNotReady", { ...running({ started: true }), ...readiness("True", "False") }],
  ["Lost", "OutOfMemory", exited({ exitCode: 137, reason: "OOMKilled" })],
  ["Lost", "Evicted", { ...exited({ exitCode: 137 }), reason: "Evicted" }],
  ["Lost", "PodFailed", { phase: "Failed", reason: "OutOfpods" }],
  ["Lost", "Exited", exited({ exitCode: 0 })],
])("%s, %s: %j", (phase, reason, status) => {
  expect(diagnose(pod(status), true, 0)).toMatchObject({ phase, reason });
});

test("a terminating pod is lost already, and a drained one says so", () => {
  const terminating = { deletionTimestamp: "2030-01-01T00:00:00Z" };
  const drained = condition("DisruptionTarget", "True", { message: "Eviction API: evicting" });
  expect(diagnose(pod(running(), terminating), true, 0).message).toBe("its pod was deleted");
  expect(diagnose(pod(drained, terminating), true, 0).message).toBe("its pod was evicted (Eviction API: evicting)");
});

test("a pod that sits on its node for 30 s is called slow", () => {
  const stuck = pod(condition("PodScheduled", "True", { lastTransitionTime: new Date(0).toISOString() }));
  expect(diagnose(stuck, false, 29_999)).toMatchObject({ reason: "Starting", until: 30_000 });
  expect(diagnose(stuck, false, 30_000).reason).toBe("SlowStart");
});

test("a pod's last words are one short line, and are dropped once it has run code", () => {
  const crashed = pod(exited({ exitCode: 1, message: `${"noise ".repeat(500)}\u001b[31m\nNo module named 'x'\n` }));
  const { message } = diagnose(crashed, false, 0);
  expect(message).toMatch(/^its pod exited with code 1 while starting \([ -~]{1,400}\)$/);
  expect(message).toContain("No module named 'x'");
  expect(diagnose(crashed, true, 0).message).toBe("its pod exited with code 1");
});
