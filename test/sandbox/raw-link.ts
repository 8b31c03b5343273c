/** A link with no relay behind it, written from src/protocol/link.ts alone, so that tests can send any frame. */
import { once } from "node:events";
import { connect } from "node:net";
import { pino } from "pino";
import { startLocalBackend } from "../../src/backends/local/backend.ts";
import { DEFAULTS, LIMITS } from "../../src/protocol/limits.ts";
import { LINK_VERSION, MAX_BODY_BYTES, MAX_HEADER_BYTES, supervisorFrame } from "../../src/protocol/link.ts";

export const POLICY = { idleTimeout: DEFAULTS.idleTimeout, maxLifetime: DEFAULTS.maxLifetime, slack: 0 };
export const CLAIM = { tenant: "default", key: "test", pool: "default" };
export const NEVER = new AbortController().signal;
export const VENV_PYTHON = new URL("../../.venv/bin/python", import.meta.url).pathname;

const ECHO = { tool: "echo", alias: "echo", doc: "", parameters: [{ name: "value", alias: "value", required: true }] };
let runs = 0;

export function startBackend(options = {}) {
  const log = pino({ level: "silent" });
  return startLocalBackend({
    policy: POLICY,
    log,
    python: VENV_PYTHON,
    isolation: true,
    warm: 0,
    preload: [],
    ...options,
  });
}

/** A new container, and a way to open links to it. */
export async function newSandbox(backend) {
  const { id } = await backend.claim(CLAIM, NEVER);
  const endpoint = await backend.endpoint(id, NEVER);
  return { id, endpoint, open: () => openLink(endpoint) };
}

export async function openLink({ address, token }) {
  const link = await dial(address);
  link.send({ type: "hello", version: LINK_VERSION, nonce: "nonce" });
  await link.next();
  link.send({ type: "login", token });
  return link;
}

export async function dial(address) {
  const socket = connect(address);
  await once(socket, "connect");
  socket.on("error", () => {});
  const closed = new Promise((resolve) => socket.on("close", resolve));
  const frames = [];
  let wake = () => {};
  let chunks = [];
  let size = 0;
  let needed = 8;
  socket.on("close", () => wake());
  socket.on("data", (chunk) => {
    chunks.push(chunk);
    size += chunk.length;
    while (size >= needed) {
      const data = chunks.length > 1 ? Buffer.concat(chunks) : chunks[0];
      const [headerBytes, bodyBytes] = [data.readUInt32BE(0), data.readUInt32BE(4)];
      if (headerBytes > MAX_HEADER_BYTES || bodyBytes > MAX_BODY_BYTES) throw new Error("A frame is too large");
      const end = 8 + headerBytes + bodyBytes;
      if (size < end) {
        [chunks, needed] = [[data], end];
        break;
      }
      const header = supervisorFrame.parse(JSON.parse(data.toString("utf8", 8, 8 + headerBytes)));
      frames.push({ ...header, body: data.subarray(8 + headerBytes, end) });
      [chunks, size, needed] = [size > end ? [data.subarray(end)] : [], size - end, 8];
    }
    wake();
  });

  const link = {
    socket,
    closed,
    close: () => socket.destroy(),
    send(header, body = "") {
      const parts = [Buffer.alloc(8), Buffer.from(JSON.stringify(header)), Buffer.from(body)];
      parts[0].writeUInt32BE(parts[1].length, 0);
      parts[0].writeUInt32BE(parts[2].length, 4);
      socket.write(Buffer.concat(parts));
    },
    async next() {
      while (frames.length === 0) {
        if (socket.destroyed) throw new Error("The link is closed");
        await new Promise((resolve) => {
          wake = resolve;
        });
      }
      return frames.shift();
    },
    ask(header, body = "") {
      link.send(header, body);
      return link.next();
    },
    /** Returns the run's ID. */
    start(source, { limits = {}, ...fields } = {}) {
      const header = { run: `run-${++runs}`, language: "python", functions: [ECHO], forbidden: [], ...fields };
      const { outputBytes, payloadBytes, outputFiles: files } = LIMITS;
      const all = { executionMs: 50_000, callMs: 50_000, outputBytes, payloadBytes, files, ...limits };
      link.send({ type: "start", replace: false, stream: false, ...header, limits: all }, source);
      return header.run;
    },
    /** Takes [call, text, status?] for each result. */
    answer(...results) {
      const entries = results.map(([call, text, status = "ok"]) => [call, status, Buffer.byteLength(text)]);
      link.send({ type: "results", results: entries }, results.map(([, text]) => text).join(""));
    },
    /** Reads up to `done`, answering each call with its own arguments. */
    async finish() {
      const before = [];
      let frame = await link.next();
      for (; frame.type !== "done"; frame = await link.next()) {
        if (frame.type === "refused") throw new Error(frame.message);
        before.push(frame);
        const calls = frame.type === "waiting" ? callsOf(frame) : [];
        if (calls.length > 0) link.answer(...calls.map(({ call, input }) => [call, input]));
      }
      const { body, ...done } = frame;
      const [stdout, stderr] = [body.subarray(0, done.stdoutBytes), body.subarray(done.stdoutBytes)].map(String);
      return { ...done, stdout, stderr, before };
    },
    async run(source, options = {}) {
      const run = link.start(source, options);
      return { run, ...(await link.finish()) };
    },
  };
  return link;
}

export function callsOf(waiting) {
  let end = 0;
  return waiting.calls.map(([call, tool, bytes]) => {
    end += bytes;
    return { call, tool, input: waiting.body.toString("utf8", end - bytes, end) };
  });
}
