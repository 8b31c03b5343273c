import { randomBytes } from "node:crypto";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { newSandbox, startBackend } from "./raw-link.ts";

let backend;
let link;
beforeAll(async () => {
  backend = await startBackend();
  link = await (await newSandbox(backend)).open();
});
afterAll(() => backend?.close());

const bash = (command, options = {}) => link.run(command, { language: "bash", ...options });
const editor = async (input, options = {}) =>
  JSON.parse((await link.run(JSON.stringify(input), { language: "editor", ...options })).stdout);
const write = (name, content, offset = 0, last = true) => link.ask({ type: "write", name, offset, last }, content);
const read = (run, name, offset = 0, length = 1000) => link.ask({ type: "read", run, name, offset, length });
const REFUSED = { type: "refused", reason: "file" };

describe("bash", () => {
  test("gives both streams and the status, and shares files and libraries with Python", async () => {
    await link.run("open('shared', 'w').write('from python')");
    const result = await bash("cat shared; python3 -c 'import sympy' && echo oops >&2; exit 4");
    expect(result).toMatchObject({ ending: "exited", returnCode: 4, stdout: "from python", stderr: "oops\n" });
  });

  test("has an empty stdin and ordinary signals", async () => {
    expect(await bash("cat; yes | head -n 1")).toMatchObject({ stdout: "y\n", stderr: "" });
    expect(await bash("kill -TERM $$")).toMatchObject({ returnCode: 143, stderr: expect.stringContaining("SIGTERM") });
  });

  test("takes a command of any length", async () => {
    expect((await bash(`wc -c <<'END'\n${"é".repeat(500_000)}\nEND`)).stdout).toBe("1000001\n");
  });

  test("leaves a background process running, and its output out of later runs", async () => {
    const { stdout: pid } = await bash(
      "(for i in $(seq 400); do test -e go && echo noise && touch said && exit; sleep 0.1; done) & echo -n $!",
    );
    expect((await bash(`kill -0 ${pid} && touch go && until test -e said; do sleep 0.01; done; echo own`)).stdout).toBe(
      "own\n",
    );
  });

  test("is stopped at the time limit, with its children, and Python keeps its variables", async () => {
    await link.run("kept = 1");
    const {
      ending,
      stdout: pid,
      stderr,
    } = await bash("setsid sleep 50 & echo -n $!; sleep 50", { limits: { executionMs: 1500 } });
    expect([ending, stderr]).toEqual(["timeout", "The run exceeded its time limit of 1.5 s and was stopped.\n"]);
    expect((await link.run(`import os\nprint(kept, os.path.exists('/proc/${pid}'))`)).stdout).toBe("1 False\n");
  });

  test("a fork bomb that outlives its command is cleared", async () => {
    await bash("bomb() { if (($1)); then bomb $(($1 - 1)) & bomb $(($1 - 1)) & fi; sleep 50; }; bomb 10 2>/dev/null &");
    await expect.poll(async () => (await link.run("pass")).stderr).toContain("leftover processes were killed");
    expect((await bash("echo a | cat")).stdout).toBe("a\n");
  });
});

describe("the editor", () => {
  const failure = (error_code, text) => ({
    type: "text_editor_code_execution_tool_result_error",
    error_code,
    error_message: expect.stringContaining(text),
  });

  test("creates, views and changes a file", async () => {
    const path = "deep/er/a.txt";
    const create = { command: "create", path, file_text: "one\ntwo é\nthree\n" };
    expect(await editor(create)).toEqual({ type: "text_editor_code_execution_create_result", is_file_update: false });
    expect((await editor(create)).is_file_update).toBe(true);
    expect(await editor({ command: "str_replace", path, old_str: "two", new_str: "2\nand" })).toEqual({
      type: "text_editor_code_execution_str_replace_result",
      old_start: 2,
      old_lines: 1,
      new_start: 2,
      new_lines: 2,
      lines: ["-two é", "+2", "+and é"],
    });
    expect(await editor({ command: "view", path: `$HOME/${path}`, view_range: [3, -1] })).toEqual({
      type: "text_editor_code_execution_view_result",
      file_type: "text",
      content: "and é\nthree\n",
      start_line: 3,
      num_lines: 2,
      total_lines: 4,
    });
    expect((await editor({ command: "view", path: "deep" })).content).toBe("er/\n");
  });

  test("keeps a file's other bytes and its mode", async () => {
    await bash(String.raw`printf 'a\xff\r\nb\r\n' > raw; chmod 750 raw`);
    await editor({ command: "str_replace", path: "raw", old_str: "b", new_str: "c" });
    expect((await bash("od -An -tx1 raw; stat -c %a raw")).stdout).toBe(" 61 ff 0d 0a 63 0d 0a\n750\n");
  });

  test("shows as much of a long file as fits, and an image as base64", async () => {
    await bash(String.raw`seq 10000 > long; printf '\x89PNG\r\n' > image`);
    const view = await editor({ command: "view", path: "long" }, { limits: { outputBytes: 2000 } });
    expect(view.total_lines).toBe(10_000);
    expect(view.content.endsWith(`\n${view.num_lines}\n`)).toBe(true);
    expect(await editor({ command: "view", path: "image" })).toMatchObject({ file_type: "image", content: "iVBORw0K" });
  });

  test.each([
    [{ command: "view", path: "missing" }, failure("file_not_found", "missing")],
    [{ command: "view", path: "fifo" }, failure("invalid_tool_input", "not a regular file")],
    [{ command: "view", path: "/dev/zero" }, failure("invalid_tool_input", "not a regular file")],
    [{ command: "view", path: "twice", view_range: [9, 10] }, failure("invalid_tool_input", "view_range")],
    [{ command: "create", path: "/usr/new", file_text: "" }, failure("invalid_tool_input", "/usr/new: Read-only")],
    [{ command: "create", path: "x" }, failure("invalid_tool_input", "file_text")],
    [{ command: "str_replace", path: "twice", old_str: "a" }, failure("invalid_tool_input", "more than once")],
    [{ command: "str_replace", path: "twice", old_str: "z" }, failure("invalid_tool_input", "does not occur")],
    [{ command: "undo", path: "x" }, failure("invalid_tool_input", "command")],
  ])("refuses %j", async (input, expected) => {
    await bash("echo aa > twice; test -e fifo || mkfifo fifo");
    expect(await editor(input)).toEqual(expected);
  });
});

describe("$INPUT_DIR", () => {
  test("a file appears whole, and comes back byte for byte", async () => {
    const [name, content] = ["é 😀 $(x) '\n.bin", randomBytes(300_000)];
    await write(name, content.subarray(0, 100_000), 0, false);
    expect((await bash("ls $INPUT_DIR")).stdout).toBe("");
    await write(name, content.subarray(100_000), 100_000);
    const { run, files } = await bash('mv "$INPUT_DIR"/* "$OUTPUT_DIR"');
    expect(files).toEqual([{ name, bytes: 300_000 }]);
    const parts = [await read(run, name, 0, 200_000), await read(run, name, 200_000, 200_000)];
    expect(Buffer.concat(parts.map(({ body }) => body)).equals(content)).toBe(true);
  });

  test.each(["../escape", "/tmp/escape", "..", "", "a\0b", "x".repeat(256), "\ud800"])(
    "the name %j is refused",
    async (name) => {
      expect(await write(name, "x")).toMatchObject(REFUSED);
    },
  );

  test("a gap is refused, and leaves nothing", async () => {
    await write("gap", "abc", 0, false);
    expect(await write("gap", "def", 4)).toMatchObject(REFUSED);
    expect((await bash("ls -A $INPUT_DIR")).stdout).toBe("");
  });

  test("links and FIFOs are replaced, never followed", async () => {
    await bash("mkdir /tmp/outside; cd $INPUT_DIR; ln -s /tmp/outside/a link; mkfifo fifo");
    for (const name of ["link", "fifo"]) await write(name, name);
    expect((await bash("cat $INPUT_DIR/{link,fifo}; rm -r $INPUT_DIR; ln -s /tmp/outside $INPUT_DIR")).stdout).toBe(
      "linkfifo",
    );
    await write("b", "b");
    expect((await bash("ls /tmp/outside; cat $INPUT_DIR/b")).stdout).toBe("b");
  });
});

describe("$OUTPUT_DIR", () => {
  test("is empty for each run, even for code that works inside it", async () => {
    const first = await link.run("import os\nos.chdir(os.environ['OUTPUT_DIR'])\nopen('a', 'w').write('first')");
    const second = await link.run("print(os.listdir())\nopen('a', 'w').write('second')\nos.chdir('..')");
    expect(second.stdout).toBe("[]\n");
    expect([await read(first.run, "a"), await read(second.run, "a")].map(({ body }) => String(body))).toEqual([
      "first",
      "second",
    ]);
  });

  test("returns only regular files, and says what it skipped", async () => {
    const { run, files, stderr } = await bash(
      "cd $OUTPUT_DIR; touch real; ln -s /proc/self/environ link; mkfifo fifo; mkdir folder",
    );
    expect(files).toEqual([{ name: "real", bytes: 0 }]);
    expect(stderr).toMatch(/^Not returned .*'fifo', 'folder', 'link'\.\n$/);
    for (const name of ["link", "fifo", "../../shared"]) expect(await read(run, name)).toMatchObject(REFUSED);
  });

  test.each(["ln -s /proc/self/environ", "mkfifo"])("a listed file that is swapped by %s is refused", async (swap) => {
    const { run } = await bash("echo text > $OUTPUT_DIR/swapped");
    await bash(`for file in $(find .outputs -name swapped -type f); do rm $file; ${swap} $file; done`);
    expect(await read(run, "swapped")).toMatchObject(REFUSED);
  });

  test("returns nothing from a folder that it was linked to", async () => {
    expect((await bash("touch /tmp/other; rmdir $OUTPUT_DIR; ln -s /tmp $OUTPUT_DIR")).files).toEqual([]);
    expect((await bash("touch $OUTPUT_DIR/next; ls /tmp/other")).files).toEqual([{ name: "next", bytes: 0 }]);
  });

  test("returns a file whose name is not UTF-8, and no more files than the limit", async () => {
    const { run, files, stderr } = await bash(String.raw`cd $OUTPUT_DIR; echo -n x > $'a\xff'; touch b c`, {
      limits: { files: 2 },
    });
    expect(files.map(({ name }) => name)).toEqual(["a\ufffd", "b"]);
    expect(String((await read(run, "a\ufffd")).body)).toBe("x");
    expect(stderr).toContain("at most 2 files): 'c'");
  });

  test("old runs' files are deleted", async () => {
    for (let i = 0; i < 16; i++) await link.run("pass");
    expect((await bash("ls .outputs")).stdout).toBe("");
  });
});
