import type { V1Pod, V1PodSpec } from "@kubernetes/client-node";
import { randomId } from "../../protocol/ids.ts";
import type { Release } from "./release.ts";

/** Policies can apply a few seconds after a pod starts, so the probe says whether it ever connects, and whether it still does. */
const PROBE = `import socket, sys, time
def connects():
    try:
        socket.create_connection((sys.argv[1], int(sys.argv[2])), timeout=2).close()
        return True
    except OSError:
        return False
first = connects()
time.sleep(3)
print("open" if connects() else "late" if first else "closed")`;

type PodPlacement = Pick<
  V1PodSpec,
  "imagePullSecrets" | "nodeSelector" | "tolerations" | "affinity" | "runtimeClassName"
>;
type PoolTemplate = PodPlacement & { image: string; imagePullPolicy?: string };

/**
 * Whether the cluster enforces the sandbox namespace's NetworkPolicy. A plain pod there, with no seccomp filter of
 * ours, tries the release's own gateway. The same pod in the release's namespace shows that it could have worked.
 */
export async function checkNetworkPolicy(release: Release): Promise<string> {
  const { kubectl, namespace, sandboxNamespace } = release;
  const pools = await kubectl.get<{ items: { spec: { template: PoolTemplate } }[] }>(
    "sandboxpools.paddock.dev",
    `--namespace=${sandboxNamespace}`,
  );
  const template = pools.items[0]?.spec.template;
  if (!template) throw new Error(`there is no SandboxPool in ${sandboxNamespace} to take an image from`);
  const probes = [probe(release, sandboxNamespace, template), probe(release, namespace, template)];
  // Each probe removes its pod, so neither is left behind when the other fails.
  await Promise.allSettled(probes);
  const [inside, control] = await Promise.all(probes);
  if (inside === "open") {
    throw new Error(
      `not enforced: a plain pod in ${sandboxNamespace} reached the gateway. The policy is missing, or this cluster's network plugin ignores it`,
    );
  }
  if (control !== "open") throw new Error(`unknown: a control pod in ${namespace} could not reach the gateway either`);
  const late = inside === "late" ? ", after a delay that the seccomp filter covers" : "";
  return `enforced: a plain pod in ${sandboxNamespace} is cut off${late}`;
}

async function probe({ kubectl, service }: Release, namespace: string, template: PoolTemplate): Promise<string> {
  const { image, imagePullPolicy, imagePullSecrets, nodeSelector, tolerations, affinity, runtimeClassName } = template;
  const name = `paddock-doctor-${randomId(8)}`;
  const port = service.spec?.ports?.find((port) => port.name === "http")?.port;
  const resources = { cpu: "100m", memory: "64Mi", "ephemeral-storage": "16Mi" };
  const pod: V1Pod = {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name, namespace },
    spec: {
      ...{ imagePullSecrets, nodeSelector, tolerations, affinity, runtimeClassName },
      restartPolicy: "Never",
      activeDeadlineSeconds: 120,
      automountServiceAccountToken: false,
      securityContext: { runAsNonRoot: true, runAsUser: 65_534, seccompProfile: { type: "RuntimeDefault" } },
      containers: [
        {
          name: "probe",
          image,
          imagePullPolicy,
          command: ["python3", "-c", PROBE, `${service.spec?.clusterIP}`, `${port}`],
          resources: { requests: resources, limits: resources },
          securityContext: {
            allowPrivilegeEscalation: false,
            readOnlyRootFilesystem: true,
            capabilities: { drop: ["ALL"] },
          },
        },
      ],
    },
  };
  const it = [`pod/${name}`, `--namespace=${namespace}`];
  await kubectl.run(["create", "--filename=-"], JSON.stringify(pod));
  try {
    await kubectl.run(["wait", ...it, "--for=jsonpath={.status.phase}=Succeeded", "--timeout=120s"]);
    return (await kubectl.run(["logs", ...it])).trim();
  } finally {
    await kubectl.run(["delete", ...it, "--wait=false"]);
  }
}
