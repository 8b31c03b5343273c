/** A backend's temporary folder. One that a killed process left behind is removed by the next to start. */
import { once } from "node:events";
import { chmod, lstat, mkdir, mkdtemp, readdir, rm } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

const PREFIX = "paddock-sandboxes-";
/** A socket that answers for as long as the folder's owner lives. Unlike a process ID, it is never reused. */
const BEACON = "beacon";
const SETUP_MS = 60_000;
/** A socket's whole path must fit in 107 bytes. */
const MAX_TMPDIR_BYTES = 60;

export interface Scratch {
  /** Any user may pass through it, but none may list it. */
  path: string;
  /** A folder in it that only this user may enter. */
  privatePath: string;
  remove(): Promise<void>;
}

export async function createScratch(): Promise<Scratch> {
  const parent = Buffer.byteLength(tmpdir()) <= MAX_TMPDIR_BYTES ? tmpdir() : "/tmp";
  await removeAbandoned(parent);
  const path = await mkdtemp(join(parent, PREFIX));
  const beacon = createServer((socket) => socket.destroy()).unref();
  await once(beacon.listen(join(path, BEACON)), "listening");
  const privatePath = join(path, "own");
  await mkdir(privatePath, { mode: 0o700 });
  await chmod(path, 0o711);
  return {
    path,
    privatePath,
    async remove() {
      beacon.close();
      await rm(path, { recursive: true, force: true });
    },
  };
}

async function removeAbandoned(parent: string): Promise<void> {
  const paths = (await readdir(parent)).filter((name) => name.startsWith(PREFIX)).map((name) => join(parent, name));
  // Another backend may be removing the same folder, and a leftover is no reason not to start.
  await Promise.allSettled(paths.map(async (path) => (await isAbandoned(path)) && rm(path, { recursive: true })));
}

async function isAbandoned(path: string): Promise<boolean> {
  const folder = await lstat(path);
  if (!folder.isDirectory() || folder.uid !== process.getuid?.()) return false;
  const socket = connect(join(path, BEACON));
  try {
    await once(socket, "connect");
    return false;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    return code === "ECONNREFUSED" || (code === "ENOENT" && Date.now() - folder.mtimeMs > SETUP_MS);
  } finally {
    socket.destroy();
  }
}
