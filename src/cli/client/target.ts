import { Option } from "commander";
import { setting } from "../options.ts";
import { Api } from "./api.ts";
import { Kubectl } from "./kubectl.ts";
import { findRelease, forwardPort, type Release, readKey } from "./release.ts";

const DEV_URL = "http://127.0.0.1:8080";

export interface TargetOptions {
  url?: string;
  apiKey?: string;
  keyName?: string;
  namespace?: string;
  release?: string;
  context?: string;
  kubeconfig?: string;
}

/** The Paddock that a client command talks to. */
export interface Target {
  /** Set when it was found through the kubeconfig. */
  release: Release | undefined;
  connect(): Promise<Api>;
  close(): Promise<void>;
}

export function targetOptions(): Option[] {
  return [
    setting("--url <url>", `the gateway (default: ${DEV_URL}, or as a kubectl plugin the cluster's)`),
    setting("--api-key <key>", "the API key; prefer the variable"),
    new Option("-n, --namespace <name>", "find the gateway and key in this namespace"),
    new Option("--release <name>", "the Helm release, where there are several"),
    new Option("--key-name <name>", "which of the release's keys to use (default: the first)"),
    new Option("--context <name>", "the kubeconfig context"),
    new Option("--kubeconfig <path>", "the kubeconfig file"),
  ];
}

export async function findTarget(options: TargetOptions, isPlugin: boolean): Promise<Target> {
  const inCluster =
    options.namespace ?? options.release ?? options.context ?? options.kubeconfig ?? (isPlugin && !options.url);
  if (!inCluster) {
    return {
      release: undefined,
      connect: async () => new Api(options.url ?? DEV_URL, options.apiKey),
      close: async () => {},
    };
  }
  const release = await findRelease(new Kubectl(options), options);
  let forward: Awaited<ReturnType<typeof forwardPort>> | undefined;
  return {
    release,
    async connect() {
      const key = options.apiKey ?? (await readKey(release, options.keyName));
      forward ??= await forwardPort(release);
      return new Api(forward.url, key);
    },
    close: async () => forward?.stop(),
  };
}
