/** What the workers in one process share: its signals, and its health port. */
import { createServer, type Server } from "node:http";

interface Member {
  ready(): boolean;
  close(): Promise<void>;
}

const SIGNALS = ["SIGTERM", "SIGINT"] as const;
const members = new Set<Member>();
let health: Server | undefined;

/** Returns the way to leave again. */
export function joinProcess(member: Member, handleSignals: boolean): () => void {
  members.add(member);
  health ??= serveHealth(process.env.PADDOCK_HEALTH_PORT);
  if (handleSignals) for (const signal of SIGNALS) process.off(signal, stop).once(signal, stop);
  return () => {
    members.delete(member);
    if (members.size > 0) return;
    health?.close();
    health = undefined;
    for (const signal of SIGNALS) process.off(signal, stop);
  };
}

async function stop(): Promise<void> {
  await Promise.all([...members].map((member) => member.close()));
  process.exit(0);
}

function serveHealth(port: string | undefined): Server | undefined {
  if (!port) return undefined;
  return createServer(({ url }, response) => {
    const sound = url === "/healthz" || [...members].every((member) => member.ready());
    response.writeHead(sound ? 200 : 503, { connection: "close" }).end();
  }).listen(Number(port));
}
