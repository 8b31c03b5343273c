/** What the long-running commands share. */
import { destination, type Logger, pino, stdTimeFunctions } from "pino";

const FLUSH_MS = 100;

/** JSON lines, written in batches: an audit line must not cost its tool call a system call. */
export function createLog(level: string, fd: 1 | 2 = 1): Logger {
  const out = destination({ fd, sync: true, minLength: 8192, periodicFlush: FLUSH_MS });
  process.on("exit", () => out.flushSync());
  return pino(
    { level, base: undefined, timestamp: stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    out,
  );
}

/** Starts a service, and ends the process once a signal has stopped it. One that is still starting just ends. */
export async function runUntilSignal(log: Logger, start: () => Promise<{ close(): Promise<void> }>): Promise<void> {
  let service: { close(): Promise<void> } | undefined;
  let stopping = false;
  for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) {
    process.on(signal, async () => {
      if (stopping) return;
      stopping = true;
      log.info({ signal }, "stopping");
      await service?.close();
      process.exit(0);
    });
  }
  service = await start();
}
