import { existsSync, mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { randomId } from "../../protocol/ids.ts";
import { spawnTethered, type Tethered, waitForOutput } from "../tether.ts";

/** Debian installs it outside an ordinary user's PATH. */
export function findNatsServer(): string {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/usr/local/sbin"];
  const found = folders.map((folder) => join(folder, "nats-server")).find(existsSync);
  if (!found) throw new Error("nats-server is not installed. On Debian or Ubuntu: sudo apt-get install nats-server");
  return found;
}

/** A nats-server on a free loopback port, with a password that only this process and its workers are given. */
export async function startPrivateNats(dataDir: string | undefined): Promise<Tethered & { url: string }> {
  const program = findNatsServer();
  const folder = mkdtempSync(join(tmpdir(), "paddock-nats-"));
  const store = resolve(dataDir ?? folder);
  mkdirSync(store, { recursive: true });
  const password = `p${randomId(26)}`;
  const config = join(folder, "nats.conf");
  writeFileSync(config, `authorization { user: dev, password: "${password}" }\n`);
  const command = [
    program,
    "--config",
    config,
    "--addr",
    "127.0.0.1",
    "--port",
    "-1",
    "--jetstream",
    "--store_dir",
    store,
  ];
  const server = spawnTethered(command, { output: "pipe", removeAfter: folder });
  const [, port] = await waitForOutput(
    server,
    "nats-server",
    /client connections on 127\.0\.0\.1:(\d+).*Server is ready/s,
  );
  return { ...server, url: `nats://dev:${password}@127.0.0.1:${port}` };
}
