/** What the long-running commands share. */
import { type Logger, pino } from "pino";
import { LOG_FORMAT } from "../protocol/log-format.ts";

const FLUSH_MS = 100;
const FLUSH_CHARACTERS = 32 * 1024;

/**
 * JSON lines, written in batches: an audit line must not cost its tool call a system call. pino's own buffer is
 * not used, because it stops the process for 100 ms whenever a pipe is full.
 */
export function createLog(level: string, stream: NodeJS.WriteStream = process.stdout): Logger {
  let batch = "";
  const flush = () => {
    if (batch) stream.write(batch);
    batch = "";
  };
  const out = {
    write(line: string) {
      if (!batch) setTimeout(flush, FLUSH_MS).unref();
      batch += line;
      if (batch.length > FLUSH_CHARACTERS) flush();
    },
  };
  process.on("exit", flush);
  // A reader that has gone is no reason to stop serving.
  stream.on("error", () => {});
  return pino({ ...LOG_FORMAT, level }, out);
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
