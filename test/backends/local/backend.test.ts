import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { tokenHash } from "../../../src/containers/token.ts";
import { CLAIM, NEVER, newSandbox, startBackend, VENV_PYTHON } from "../../sandbox/raw-link.ts";

const SECOND = 1000;
const DAY = 86_400 * SECOND;

let temporary;
beforeEach(() => {
  const folder = mkdtempSync(join(tmpdir(), "local-"));
  temporary = folder;
  chmodSync(folder, 0o755);
  vi.stubEnv("TMPDIR", folder);
  onTestFinished(() => rmSync(folder, { recursive: true }));
});
afterEach(() => vi.unstubAllEnvs());

async function start(options = {}) {
  const backend = await startBackend(options);
  onTestFinished(() => backend.close());
  const gone = [];
  backend.onGone((id, reason) => gone.push([id, reason]));
  return { backend, gone };
}

/** The host's processes whose command line has the text. */
function processesWith(text) {
  return readdirSync("/proc").filter((pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, "utf8").includes(text);
    } catch {
      return false;
    }
  });
}

describe("on an injected clock", () => {
  test("an idle container stays for 270 s after its last activity, and then goes by itself", async () => {
    let now = 0;
    const { backend, gone } = await start({ now: () => now });
    const { id, open } = await newSandbox(backend);
    const link = await open();
    expect(await backend.get(id)).toMatchObject({
      ...CLAIM,
      claimedAt: 0,
      expiresAt: 270 * SECOND,
      lifetimeEndsAt: 30 * DAY,
    });
    now = 100 * SECOND;
    expect((await backend.touch(id)).expiresAt).toBe(370 * SECOND);
    now = 370 * SECOND - 1;
    expect(backend.list()).toHaveLength(1);
    now += 1;
    await link.closed;
    expect([gone, await backend.touch(id), backend.list()]).toEqual([
      [[id, "it expired after being idle"]],
      undefined,
      [],
    ]);
  });

  test("a busy container goes after 30 days", async () => {
    let now = 0;
    const { backend, gone } = await start({ now: () => now });
    const { id } = await newSandbox(backend);
    for (; now < 30 * DAY; now += 200 * SECOND) await backend.touch(id);
    now = 30 * DAY - 1;
    expect((await backend.touch(id)).expiresAt).toBe(30 * DAY);
    now += 1;
    expect([await backend.get(id), gone]).toEqual([undefined, [[id, "it reached the end of its lifetime"]]]);
  });
});

describe("claims", () => {
  test("made at once never share a sandbox", async () => {
    const { backend } = await start({ warm: 2 });
    const sandboxes = await Promise.all(Array.from({ length: 8 }, () => newSandbox(backend)));
    const counts = sandboxes.map(
      async ({ open }) => (await (await open()).run("echo >> seen; wc -l < seen", { language: "bash" })).stdout,
    );
    expect(await Promise.all(counts)).toEqual(Array(8).fill("1\n"));
  });

  test("take an ID only while it is free", async () => {
    const { backend } = await start();
    const { id } = await newSandbox(backend);
    await expect(backend.claim({ ...CLAIM, id }, NEVER)).rejects.toMatchObject({ status: 409 });
    await backend.remove(id);
    const both = await Promise.allSettled([0, 1].map(() => backend.claim({ ...CLAIM, id }, NEVER)));
    expect(both).toMatchObject([{ value: { id } }, { reason: { status: 409 } }]);
  });

  test("that are aborted, or name another pool, leave nothing", async () => {
    const { backend } = await start();
    await expect(backend.claim({ ...CLAIM, pool: "gpu" }, NEVER)).rejects.toMatchObject({ status: 404 });
    const abort = new AbortController();
    const claim = backend.claim(CLAIM, abort.signal);
    abort.abort(new Error("left"));
    await expect(claim).rejects.toThrow("left");
    expect([backend.list(), processesWith(temporary)]).toEqual([[], []]);
  });
});

test("a container whose sandbox dies says so, and can be started again", async () => {
  const { backend, gone } = await start();
  const { id, endpoint } = await newSandbox(backend);
  const [bwrap] = processesWith(temporary);
  expect(readFileSync(`/proc/${bwrap}/environ`, "utf8")).toContain(tokenHash(endpoint.token));
  process.kill(Number(bwrap), "SIGKILL");
  await expect.poll(() => gone).toEqual([[id, "its sandbox exited"]]);
  expect((await backend.get(id)).lost).toBe("its sandbox exited");
  expect((await backend.claim({ ...CLAIM, id }, NEVER)).lost).toBeUndefined();
});

describe.each([true, false])("with isolation %s", (isolation) => {
  test("closing leaves no process and no folder", async () => {
    const { backend } = await start({ isolation, warm: 1 });
    await (await (await newSandbox(backend)).open()).run(`setsid bash -c 'exec -a ${temporary} sleep 50' &`, {
      language: "bash",
    });
    await backend.close();
    expect([processesWith(temporary), readdirSync(temporary)]).toEqual([[], []]);
  });

  test("killing the parent leaves no process, and the next start removes its folder", async () => {
    const script = `import { newSandbox, startBackend } from ${JSON.stringify(new URL("../../sandbox/raw-link.ts", import.meta.url))};
      const link = await (await newSandbox(await startBackend({ isolation: ${isolation}, warm: 1 }))).open();
      await link.run("setsid bash -c 'exec -a " + process.env.TMPDIR + "/sleeper sleep 50' &", { language: "bash" });
      console.log("running");`;
    const parent = spawn(process.execPath, ["--input-type=module", "-e", script], {
      stdio: ["ignore", "pipe", "inherit"],
    });
    onTestFinished(() => void parent.kill("SIGKILL"));
    await once(parent.stdout, "data");
    await expect.poll(() => processesWith(`${temporary}/sleeper`)).not.toEqual([]);
    const [abandoned] = readdirSync(temporary);
    await start();
    expect(readdirSync(temporary)).toContain(abandoned);

    parent.kill("SIGKILL");
    await once(parent, "exit");
    await expect.poll(() => processesWith(temporary)).toEqual([]);
    await start();
    expect(readdirSync(temporary)).not.toContain(abandoned);
  });
});

describe("the Python", () => {
  test("may lie in a closed folder, of which code sees nothing else", async () => {
    const home = join(temporary, "home");
    mkdirSync(home, { mode: 0o700 });
    writeFileSync(join(home, "secret"), "");
    execFileSync(VENV_PYTHON, ["-m", "venv", "--without-pip", join(home, "venv")]);
    const { backend } = await start({ python: join(home, "venv/bin/python") });
    const link = await (await newSandbox(backend)).open();
    const { stdout } = await link.run(`import os, sys\nprint(sys.prefix, os.listdir("${home}"), os.getuid() > 0)`);
    expect([stdout, backend.libraries("default")]).toEqual([`${home}/venv ['venv'] True\n`, []]);
  });

  test("tells which libraries it has", async () => {
    expect((await start()).backend.libraries("default")).toEqual(expect.arrayContaining(["pandas", "scikit-learn"]));
  });
});

describe("it refuses to start, and says what to do,", () => {
  test("with no Python", () => expect(start({ python: "/no/python" })).rejects.toThrow(/Python 3\.11.*not found/));

  test("with a module that cannot be preloaded", async () => {
    await expect(start({ preload: ["nonesuch"] })).rejects.toThrow("Could not preload nonesuch");
    expect(readdirSync(temporary)).toEqual([]);
  });

  test("where bubblewrap cannot run", async () => {
    writeFileSync(join(temporary, "bwrap"), "#!/bin/sh\necho 'bwrap: No permissions' >&2\nexit 1\n", { mode: 0o755 });
    vi.stubEnv("PATH", `${temporary}:${process.env.PATH}`);
    await expect(start()).rejects.toThrow(/No permissions\n.*--unsafe-no-isolation/);
  });
});
