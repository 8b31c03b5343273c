import { EventEmitter, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { spawnTethered, type Tethered } from "../tether.ts";

const START_MS = 30_000;
const RESTART_MS = 500;

/** The `--worker` modules, each in a process of its own, as on a cluster. One that crashes is started again. */
export class DevWorkers {
  readonly #natsUrl: string;
  readonly #log: Logger;
  readonly #registrations = new EventEmitter();
  readonly #running = new Set<Tethered>();
  #stopped = false;

  constructor(natsUrl: string, log: Logger) {
    this.#natsUrl = natsUrl;
    this.#log = log;
  }

  /** To be told of each process that registers a toolset. */
  registered(pid: number | undefined): void {
    this.#registrations.emit(`${pid}`);
  }

  /** Resolves once the module serves a toolset. */
  async start(file: string): Promise<void> {
    const worker = this.#spawn(file);
    const failure = await Promise.race([
      once(this.#registrations, `${worker.process.pid}`).then(() => undefined),
      worker.ended.then((how) => `ended with ${how} before it served a toolset`),
      sleep(START_MS, `has served no toolset after ${START_MS / 1000} s`, { ref: false }),
    ]);
    if (failure) throw new Error(`Worker ${file} ${failure}. The module must call serve() from "paddock/worker".`);
    void this.#keepRunning(file, worker);
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all([...this.#running].map((worker) => worker.stop()));
  }

  async #keepRunning(file: string, first: Tethered): Promise<void> {
    for (let worker = first; ; worker = this.#spawn(file)) {
      const how = await worker.ended;
      this.#running.delete(worker);
      if (!this.#stopped) this.#log.warn({ file, how }, "a worker ended: starting it again");
      await sleep(RESTART_MS);
      if (this.#stopped) return;
    }
  }

  #spawn(file: string): Tethered {
    const env = { ...process.env, PADDOCK_NATS_URL: this.#natsUrl, PADDOCK_LOG_LEVEL: this.#log.level };
    const worker = spawnTethered([process.execPath, process.argv[1] as string, "worker", "--", file], {
      env,
      output: 2,
    });
    this.#running.add(worker);
    return worker;
  }
}
