import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { openDatabase, overBudgetReport } from "../../examples/expenses/database.ts";
import { paddock } from "../support/commands.ts";
import { startDev } from "../support/dev.ts";

const folder = mkdtempSync(join(tmpdir(), "paddock-test-"));
let dev;

beforeAll(async () => {
  dev = await startDev({ workers: ["examples/expenses/worker.ts"], args: ["--execution-timeout", "5s"] });
});
afterAll(async () => {
  await dev.stop();
  rmSync(folder, { recursive: true });
});

const cli = (args, input = "") => paddock(args, { input, env: { PADDOCK_URL: dev.url } });

test("run gives the example's answer, and leaves no container", async () => {
  const run = await cli(["run", "examples/expenses/over_budget.py", "--toolset", "expenses"]);
  expect(run).toEqual({ status: 0, stdout: overBudgetReport(openDatabase()), stderr: "" });
  expect((await dev.ok("GET", "/v1/containers")).data).toEqual([]);
});

test.each([
  ["import sys\nprint('out')\nsys.exit(3)", 3, "out\n", /^$/],
  ["1 / 0", 1, "", /ZeroDivisionError/],
  ["while True: pass", 124, "", /limit/],
])("run exits with the code's status (%#)", async (code, status, stdout, stderr) => {
  expect(await cli(["run"], code)).toEqual({ status, stdout, stderr: expect.stringMatching(stderr) });
});

const SHOW = 'print(ascii("""é\r\nb"""))\r\n';

test.each([
  ["a BOM and CRLF", Buffer.from(`\uFEFF${SHOW}`), "'\\xe9\\nb'\n"],
  ["a coding line", Buffer.from(`#!/usr/bin/python\n# -*- coding: latin-1 -*-\n${SHOW}`, "latin1"), "'\\xe9\\nb'\n"],
  ["a coding line, though it is valid UTF-8", Buffer.from(`# coding=cp437\n${SHOW}`), "'\\u251c\\u2310\\nb'\n"],
])("a file with %s runs as Python would run it", async (_, bytes, stdout) => {
  expect(await cli(["run", "-"], bytes)).toEqual({ status: 0, stdout, stderr: "" });
});

test.each([
  [Buffer.from(`\n\n${SHOW}`, "latin1"), "can't decode byte 0xe9"],
  [Buffer.from("# coding: klingon\n"), "unknown encoding: klingon"],
  [Buffer.from(`\uFEFF${SHOW}`, "utf16le"), "UTF-16"],
])("a file that Python would refuse is refused (%#)", async (bytes, message) => {
  expect(await cli(["run"], bytes)).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
});

test("run takes files in and saves those that come out, and stores none of them afterwards", async () => {
  writeFileSync(join(folder, "in é.bin"), Buffer.from([0, 255, 10, 13]));
  const code =
    'import os\ndata = open(os.environ["INPUT_DIR"] + "/in é.bin", "rb").read()\nopen(os.environ["OUTPUT_DIR"] + "/out.bin", "wb").write(data[::-1])';
  expect(
    (await cli(["run", "--file", join(folder, "in é.bin"), "--output-dir", join(folder, "new")], code)).status,
  ).toBe(0);
  expect([...readFileSync(join(folder, "new/out.bin"))]).toEqual([13, 10, 255, 0]);
  expect((await dev.ok("GET", "/v1/files")).data).toEqual([]);
});

test("a kept container is listed, and can be used again", async () => {
  const [id] = /container_\w+/.exec((await cli(["run", "--keep"], "x = 5")).stderr);
  expect((await cli(["containers"])).stdout).toMatch(new RegExp(`^ID +POOL.*\\n${id} +default +ready`));
  expect((await cli(["run", "--container", id], "print(x)")).stdout).toBe("5\n");
});

test("tools lists each function with its toolset's workers", async () => {
  expect((await cli(["tools"])).stdout).toMatch(/^expenses +1 +0 +get_budget +The yearly budget/m);
  expect(JSON.parse((await cli(["tools", "-o", "json"])).stdout)[0].tools).toHaveLength(3);
});

test("doctor says what it checked, what is missing and what it could not check", async () => {
  const { status, stdout } = await cli(["doctor"]);
  expect(stdout.match(/^\w+ +\w+/gm).map((line) => line.replace(/ +/, " "))).toEqual([
    "skip install",
    "ok gateway",
    "ok sandbox",
    "ok nats",
    "ok workers",
    "warn model",
    "skip network",
  ]);
  expect(status).toBe(0);
  expect(await cli(["doctor", "--url", "http://127.0.0.1:1"])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/FAIL +gateway +No gateway answers/),
  });
});

test.each([
  [["run", "missing.py"], "There is no file missing.py"],
  [["run", "--toolset", "nope"], 'ever served "nope"'],
  [["tools", "--url", "localhost:1"], "is not an http or https URL"],
])("%j says what is wrong", async (args, message) => {
  expect(await cli(args)).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
});
