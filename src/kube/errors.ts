/** The API server's refusal. Any other error leaves it unknown whether a write took effect. */
export class KubeError extends Error {
  override readonly name = "KubeError";
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): error is KubeError {
  return error instanceof KubeError && statuses.includes(error.status);
}

/** Whether a write failed only because someone else changed, created or deleted the object first. */
export function lostRace(error: unknown): boolean {
  return hasStatus(error, 404, 409);
}
