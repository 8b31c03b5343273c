import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import Anthropic, { toFile } from "@anthropic-ai/sdk";
import { connect } from "nats";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { keyOf, startStack } from "../support/stack.ts";

const MiB = 2 ** 20;
const keys = ["main", "stranger", "pages", "hoarder", "brief"].map((name) => ({ name, tenant: name }));
let stack;

beforeAll(async () => {
  stack = await startStack({ keys, fileLimit: 8 * MiB, fileQuota: 20 * MiB });
});
afterAll(() => stack.stop());

const sdk = (name = "main", { url } = stack.api) => new Anthropic({ baseURL: url, apiKey: keyOf(name), maxRetries: 0 });
const upload = async (bytes, name = "data.bin", client = sdk()) =>
  client.files.upload({ file: await toFile(Buffer.from(bytes), name) });
const download = async (id, client = sdk()) => Buffer.from(await (await client.files.download(id)).arrayBuffer());
const multipart = (name, content, end = "\r\n--b--\r\n") =>
  stack.api.request(
    "POST",
    "/v1/files",
    `--b\r\nContent-Disposition: form-data; name="file"; filename="${name}"\r\n\r\n${content}${end}`,
    { "content-type": "multipart/form-data; boundary=b" },
  );

async function storedBytes(tenant) {
  const nats = await connect({ servers: stack.nats.url });
  const { state } = await (await nats.jetstreamManager()).streams.info(`OBJ_paddock-files-${tenant}`);
  await nats.close();
  return state.bytes;
}

test.each([
  ["empty.txt", Buffer.alloc(0)],
  ["résumé 漢 🐎.csv", Buffer.from("\uFEFFa;b\r\n1;2\r\n", "utf16le")],
  ['a "quoted"; $(name) *.>', randomBytes(128 * 1024)],
  ["-rf", randomBytes(MiB + 1)],
])("%s goes in to code and comes back out, byte for byte", async (name, bytes) => {
  const file = await upload(bytes, name);
  expect(file).toMatchObject({ type: "file", filename: name, size_bytes: bytes.length });
  const code =
    'import os, shutil\nshutil.copytree(os.environ["INPUT_DIR"], os.environ["OUTPUT_DIR"], dirs_exist_ok=True)';
  const { result } = await stack.api.execute({ code, files: [file.id] });
  expect(result.content).toEqual([{ type: "code_execution_output", file_id: expect.any(String) }]);
  expect((await sdk().beta.files.retrieveMetadata(result.content[0].file_id)).filename).toBe(name);
  expect((await download(result.content[0].file_id)).equals(bytes)).toBe(true);
});

test("a name that is a path keeps only its last part, and one that is no name is refused", async () => {
  expect((await multipart("../../etc/passwd", "x")).body.filename).toBe("passwd");
  for (const name of ["..", "a/", "x".repeat(256)])
    expect((await multipart(name, "x")).body.error.message).toContain("not a file name");
});

test("an output file whose name is not UTF-8 costs at most that file", async () => {
  const code =
    'import os\nfor name in b"caf\\xe9", b"\\xe9" * 100:\n    open(os.environb[b"OUTPUT_DIR"] + b"/" + name, "w").close()';
  const { result } = await stack.api.execute({ code });
  expect(result).toMatchObject({ content: [{}], stderr: expect.stringContaining("its name is not UTF-8") });
});

test("a form that is cut short, or is no form, is refused and stores nothing", async () => {
  const before = await storedBytes("main");
  expect((await multipart("cut.txt", "x".repeat(300_000), "")).status).toBe(400);
  expect((await stack.api.request("POST", "/v1/files", { file: "x" })).body.error.message).toContain(
    "multipart/form-data",
  );
  expect(await storedBytes("main")).toBe(before);
});

test("another tenant's file answers as if it did not exist", async () => {
  const { id } = await upload("mine");
  const stranger = stack.api.as("stranger");
  for (const attempt of [
    ["GET", `/v1/files/${id}`],
    ["GET", `/v1/files/${id}/content`],
    ["DELETE", `/v1/files/${id}`],
    ["POST", "/v1/executions", { code: "", files: [id] }],
  ]) {
    expect((await stranger.request(...attempt)).status).toBe(404);
  }
  expect((await stranger.ok("GET", "/v1/files")).data).toEqual([]);
});

test("the SDK pages through files, newest first, while deleting them", async () => {
  const client = sdk("pages");
  const ids = [];
  for (const n of [1, 2, 3, 4, 5]) ids.unshift((await upload(`${n}`, `${n}.txt`, client)).id);
  expect((await client.files.list({ ids: [ids[1], "file_x"] })).data).toMatchObject([
    { id: ids[1], mime_type: "text/plain" },
  ]);
  const seen = [];
  for await (const { id } of client.files.list({ limit: 2 })) seen.push((await client.files.delete(id)).id);
  expect(seen).toEqual(ids);
  expect(await storedBytes("pages")).toBe(0);
});

test("an upload that says it is too large is refused before any of it is sent", async () => {
  const headers = {
    "x-api-key": keyOf("main"),
    "content-type": "multipart/form-data; boundary=b",
    "content-length": 9 * MiB,
  };
  const sending = request(`${stack.api.url}/v1/files`, { method: "POST", headers });
  sending.flushHeaders();
  const [response] = await once(sending, "response");
  sending.destroy();
  expect(response.statusCode).toBe(413);
});

test("the limit and the quota hold to the byte and leave nothing behind, for uploads and for code", async () => {
  const client = sdk("hoarder");
  await expect(upload(Buffer.alloc(8 * MiB + 1), "big", client)).rejects.toMatchObject({ status: 413 });
  expect(await storedBytes("hoarder")).toBe(0);
  const [first] = [await upload(Buffer.alloc(8 * MiB), "1", client), await upload(Buffer.alloc(8 * MiB), "2", client)];
  await expect(upload(Buffer.alloc(5 * MiB), "3", client)).rejects.toThrow("storage quota of 20 MiB");
  const code =
    'import os\nfor name, size in ("large", 5 << 20), ("small", 5):\n    open(os.environ["OUTPUT_DIR"] + "/" + name, "wb").write(bytes(size))';
  const { result } = await stack.api.as("hoarder").execute({ code });
  expect(result.content).toHaveLength(1);
  expect(result.stderr).toMatch(/"large" was not returned.*quota/);
  await client.files.delete(first.id);
  await upload(Buffer.alloc(5 * MiB), "3", client);
});

test("a file goes after 30 days, or sooner on request", async () => {
  const client = sdk("brief");
  const usual = await upload("a", "a", client);
  const brief = await client.files.upload({ file: await toFile(Buffer.from("b"), "b"), expires_in_seconds: 3600 });
  const namesAt = async (time) => {
    vi.useFakeTimers({ toFake: ["Date"], now: time });
    return (await client.files.list().finally(vi.useRealTimers)).data.map(({ filename }) => filename);
  };
  const month = Date.parse(usual.created_at) + 30 * 86_400_000;
  expect(await namesAt(Date.parse(brief.created_at) + 3_599_999)).toEqual(["b", "a"]);
  expect(await namesAt(month - 1)).toEqual(["a"]);
  expect(await namesAt(month)).toEqual([]);
  expect(await storedBytes("brief")).toBe(0);
});

test("files outlive NATS and the gateway, and NATS's own client can read them", async () => {
  const bytes = randomBytes(300_000);
  const { id } = await upload(bytes);
  await stack.nats.kill("SIGTERM");
  await stack.api.close();
  await stack.nats.start();
  expect((await download(id, sdk("main", await stack.addGateway()))).equals(bytes)).toBe(true);
  const nats = await connect({ servers: stack.nats.url });
  const blob = await (await nats.jetstream().views.os("paddock-files-main")).getBlob(id);
  await nats.close();
  expect(bytes.equals(blob)).toBe(true);
});
