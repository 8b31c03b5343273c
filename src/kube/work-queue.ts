const FIRST_RETRY_DELAY = 50;
const MAX_RETRY_DELAY = 10_000;
/** A longer delay would overflow setTimeout, and the clock may be set meanwhile. An early reconcile is harmless. */
const MAX_DELAY = 3_600_000;

/** Brings one object to its desired state. It may resolve to a time at which to look again. */
export type Reconcile = (key: string) => Promise<number | undefined>;

export interface WorkQueueOptions {
  reconcile: Reconcile;
  concurrency: number;
  onError(key: string, error: unknown): void;
}

/** Reconciles keys in order of arrival, each one at a time, and retries failures with a growing delay. */
export class WorkQueue {
  readonly #options: WorkQueueOptions;
  readonly #waiting = new Set<string>();
  readonly #running = new Map<string, Promise<void>>();
  /** Keys that were added while they ran. */
  readonly #again = new Set<string>();
  readonly #timers = new Map<string, { at: number; timer: NodeJS.Timeout }>();
  readonly #failures = new Map<string, number>();
  #stopped = false;

  constructor(options: WorkQueueOptions) {
    this.#options = options;
  }

  add(key: string): void {
    if (this.#stopped) return;
    (this.#running.has(key) ? this.#again : this.#waiting).add(key);
    // Not at once: the caller is a cache that may be halfway through a change.
    queueMicrotask(() => this.#fill());
  }

  /** Of several delays for one key, the one that ends first holds. Reconciling the key sooner cancels it. */
  addAfter(key: string, delay: number): void {
    const wait = Math.min(Math.max(delay, 0), MAX_DELAY);
    const at = Date.now() + wait;
    if (this.#stopped || (this.#timers.get(key)?.at ?? Infinity) <= at) return;
    this.#cancelTimer(key);
    this.#timers.set(key, { at, timer: setTimeout(() => this.add(key), wait) });
  }

  /** Drops the waiting keys, and resolves when the running ones are done. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#waiting.clear();
    for (const key of this.#timers.keys()) this.#cancelTimer(key);
    await Promise.all(this.#running.values());
  }

  #fill(): void {
    for (const key of this.#waiting) {
      if (this.#running.size >= this.#options.concurrency) return;
      this.#waiting.delete(key);
      this.#cancelTimer(key);
      const done = Promise.resolve()
        .then(() => this.#run(key))
        .finally(() => {
          this.#running.delete(key);
          if (this.#again.delete(key)) this.add(key);
          else this.#fill();
        });
      this.#running.set(key, done);
    }
  }

  async #run(key: string): Promise<void> {
    try {
      const nextAt = await this.#options.reconcile(key);
      this.#failures.delete(key);
      if (nextAt !== undefined) this.addAfter(key, nextAt - Date.now());
    } catch (error) {
      const failures = this.#failures.get(key) ?? 0;
      this.#failures.set(key, failures + 1);
      this.addAfter(key, Math.min(FIRST_RETRY_DELAY * 2 ** failures, MAX_RETRY_DELAY));
      this.#options.onError(key, error);
    }
  }

  #cancelTimer(key: string): void {
    clearTimeout(this.#timers.get(key)?.timer);
    this.#timers.delete(key);
  }
}
