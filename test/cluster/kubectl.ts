import { execFile } from "node:child_process";

/** `node` for the cluster of test/cluster/node, `external` for one given by --kubeconfig. */
export const CLUSTER = process.env.PADDOCK_TEST_CLUSTER;
if (!CLUSTER) throw new Error("These tests change the cluster that they run on: start them with npm run test:cluster");

/** Runs a program to its end. A status other than 0 is no error. */
export function attempt(program, args, { input = "", env = {} } = {}) {
  return new Promise((resolve) => {
    const options = { env: { ...process.env, ...env }, maxBuffer: 256 * 1024 * 1024 };
    const child = execFile(program, args, options, (error, stdout, stderr) =>
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

/** Gives a program's trimmed output, or throws with what it said. A last argument `{input}` is its stdin. */
export async function run(program, ...args) {
  const options = typeof args.at(-1) === "object" ? args.pop() : {};
  const { status, stdout, stderr } = await attempt(program, args, options);
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} ended with ${status}: ${stderr}${stdout}`);
  return stdout.trim();
}

export const kubectl = (...args) => run("kubectl", ...args);
export const helm = (...args) => run("helm", ...args);

/** `kubectl get`, parsed: one object if it is named, otherwise an array. */
export async function get(...args) {
  const found = JSON.parse(await kubectl("get", ...args, "--output=json"));
  return found.items ?? found;
}

export function apply(...items) {
  return kubectl("apply", "--filename=-", { input: JSON.stringify({ apiVersion: "v1", kind: "List", items }) });
}

export function isReady(pod) {
  const ready = pod.status.conditions?.some(({ type, status }) => type === "Ready" && status === "True");
  return ready === true && !pod.metadata.deletionTimestamp;
}

/** A pod that Pod Security `restricted` admits. */
export function plainPod({ name, namespace, labels, ...container }) {
  const securityContext = {
    runAsNonRoot: true,
    runAsUser: 1000,
    allowPrivilegeEscalation: false,
    capabilities: { drop: ["ALL"] },
    seccompProfile: { type: "RuntimeDefault" },
  };
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name, namespace, labels },
    spec: {
      terminationGracePeriodSeconds: 1,
      containers: [{ name: "main", imagePullPolicy: "IfNotPresent", securityContext, ...container }],
    },
  };
}
