import { randomId } from "../protocol/ids.ts";

export const SANDBOX_NAME = /^container-[a-z2-7]{26}$/;

export function newContainerId(): string {
  return `container_${randomId(26)}`;
}

export function isContainerId(text: string): boolean {
  return /^container_[a-z2-7]{26}$/.test(text);
}

/** The name of a container's Sandbox and of its pod. */
export function sandboxName(containerId: string): string {
  return containerId.replace("_", "-");
}

export function containerIdOf(sandboxName: string): string {
  return sandboxName.replace("-", "_");
}
