import { join } from "node:path";
import type { Logger } from "pino";
import { messageOf } from "../../protocol/errors.ts";
import { launchSandbox, type Sandbox, type SandboxTemplate } from "./sandbox.ts";

/** A replacement waits this long, so that it does not compete with the first run in the sandbox that was taken. */
const REFILL_DELAY_MS = 25;
const RETRY_DELAY_MS = 5000;

interface PoolOptions {
  template: SandboxTemplate;
  folder: string;
  size: number;
  log: Logger;
}

/** Starts sandboxes, keeps some warm, and in the end stops every one that it started. */
export class WarmPool {
  readonly #options: PoolOptions;
  readonly #running = new Set<Promise<Sandbox>>();
  /** Ready or starting, oldest first. */
  readonly #warm = new Set<Promise<Sandbox>>();
  #launched = 0;
  #refill: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(options: PoolOptions) {
    this.#options = options;
  }

  /** Rejects if no sandbox can start here. */
  async open(): Promise<void> {
    const first = this.#launch();
    this.#warm.add(first);
    const sandbox = await first;
    await sandbox.ready;
    if (this.#options.size === 0) await sandbox.stop();
    this.#fill();
  }

  /** A sandbox that nobody has used. It may still be starting. */
  take(): Promise<Sandbox> {
    if (this.#closed) return Promise.reject(new Error("the backend is closed"));
    const [sandbox = this.#launch()] = this.#warm;
    this.#warm.delete(sandbox);
    this.#fillAfter(REFILL_DELAY_MS);
    return sandbox;
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#refill);
    await Promise.allSettled([...this.#running].map(async (sandbox) => (await sandbox).stop()));
  }

  #fillAfter(delay: number): void {
    this.#refill ??= setTimeout(() => {
      this.#refill = undefined;
      this.#fill();
    }, delay);
  }

  #fill(): void {
    while (!this.#closed && this.#warm.size < this.#options.size) this.#warm.add(this.#launch());
  }

  #launch(): Promise<Sandbox> {
    const { template, folder, log } = this.#options;
    const launch = launchSandbox(template, join(folder, (this.#launched++).toString(36)));
    const onEnded = (reason: string) => {
      this.#running.delete(launch);
      if (!this.#warm.delete(launch) || this.#closed || this.#options.size === 0) return;
      log.warn({ reason }, "a warm sandbox exited");
      this.#fillAfter(RETRY_DELAY_MS);
    };
    this.#running.add(launch);
    void launch.then((sandbox) => sandbox.ready.then(() => sandbox.exited)).then(onEnded, (e) => onEnded(messageOf(e)));
    return launch;
  }
}
