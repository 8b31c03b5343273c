import { resolve } from "node:path";
import { inflateSync } from "node:zlib";
import { toFile } from "@anthropic-ai/sdk";
import { expect, test } from "vitest";
import { bash, call, edit, python, say } from "../support/scripted-model.ts";
import { ask, CODE, failureOf, follow, outcomesOf, repeat, usePaddock, WAYS, WORKER } from "./conversation.ts";

const paddock = usePaddock({ workers: [WORKER], args: ["--python", resolve(".venv/bin/python")] });
const STORE = { headers: { "paddock-toolsets": "store" } };

const upload = async (name, content) =>
  paddock.client.beta.files.upload({ file: await toFile(Buffer.from(content), name) });
const download = async (id) => Buffer.from(await (await paddock.client.beta.files.download(id)).arrayBuffer());
const withFile = ({ id }) => [say("Here it is."), { type: "container_upload", file_id: id }];
const askWith = (file) => ask({ tools: [CODE], messages: [{ role: "user", content: withFile(file) }] });

test.each(["create", "stream"])("%s: the editor, the shell and Python share their files", async (way) => {
  const path = "notes.txt";
  paddock.model.play(
    [
      edit({ command: "create", path, file_text: "one\ntwo\n" }),
      edit({ command: "str_replace", path, old_str: "two", new_str: "2" }),
    ],
    [
      edit({ command: "view", path, view_range: [2, 2] }),
      bash(`cat ${path}; echo oops >&2; exit 3`),
      python(`print(open("${path}").read())`),
    ],
    repeat,
  );
  const response = await WAYS[way](paddock.client, ask());
  const editor = "text_editor_code_execution";
  const ofType = (pattern) => response.content.filter(({ type }) => pattern.test(type));
  const names = [editor, editor, editor, "bash_code_execution", "code_execution"];
  expect(ofType(/^server_tool_use$/).map(({ name }) => name)).toEqual(names);
  expect(ofType(/_tool_result$/).map(({ type }) => type)).toEqual(names.map((name) => `${name}_tool_result`));
  expect(outcomesOf(response)).toEqual([
    { type: `${editor}_create_result`, is_file_update: false },
    {
      type: `${editor}_str_replace_result`,
      old_start: 2,
      old_lines: 1,
      new_start: 2,
      new_lines: 1,
      lines: ["-two", "+2"],
    },
    { type: `${editor}_view_result`, file_type: "text", content: "2\n", num_lines: 1, start_line: 2, total_lines: 2 },
    { type: "bash_code_execution_result", stdout: "one\n2\n", stderr: "oops\n", return_code: 3, content: [] },
    { type: "code_execution_result", stdout: "one\n2\n\n", stderr: "", return_code: 0, content: [] },
  ]);
  expect(response.content.at(-1).text).toMatch(
    /^\[Lines 2 to 2 of 2\]\n2\n.*<stderr>oops\n<\/stderr>\n<return_code>3/s,
  );
});

test("the shell and the editor each have their own error block", async () => {
  paddock.model.play(
    [
      call("bash_code_execution", {}),
      edit({ command: "view", path: "/nowhere" }),
      edit({ command: "burn", path: "a" }),
    ],
    repeat,
  );
  expect(outcomesOf(await paddock.create(ask()))).toMatchObject([
    { type: "bash_code_execution_tool_result_error", error_code: "invalid_tool_input" },
    { type: "text_editor_code_execution_tool_result_error", error_code: "file_not_found" },
    { type: "text_editor_code_execution_tool_result_error", error_code: "invalid_tool_input" },
  ]);
});

test("code joins an uploaded CSV with a worker's results and plots it, and the PNG opens", async () => {
  const file = await upload("stock.csv", "product,units\ntea,2\ncoffee,3\n");
  const code = `import os
import matplotlib.pyplot as plt
import pandas as pd
stock = pd.read_csv(os.path.join(os.environ["INPUT_DIR"], "stock.csv"))
prices = pd.DataFrame([{"product": key, "price": int(await price({"key": key}))} for key in stock["product"]])
value = stock.merge(prices).set_index("product").eval("units * price")
value.plot.bar(figsize=(4, 3)).figure.savefig("chart.png", dpi=50)
plt.savefig(os.path.join(os.environ["OUTPUT_DIR"], "chart.png"), dpi=50)
print(value.to_dict())`;
  paddock.model.play([python(code)], [edit({ command: "view", path: "chart.png" })], [say("Done.")]);
  const [outcome] = outcomesOf(await paddock.create(askWith(file), STORE));
  expect(outcome).toMatchObject({
    stdout: "{'tea': 60, 'coffee': 180}\n",
    content: [{ type: "code_execution_output" }],
  });

  const png = await download(outcome.content[0].file_id);
  const pixels = [];
  for (let at = 8; at < png.length; at += png.readUInt32BE(at) + 12) {
    if (png.toString("latin1", at + 4, at + 8) === "IDAT")
      pixels.push(png.subarray(at + 8, at + 8 + png.readUInt32BE(at)));
  }
  expect([png.readUInt32BE(16), png.readUInt32BE(20)]).toEqual([200, 150]);
  expect(inflateSync(Buffer.concat(pixels))).toHaveLength(150 * (1 + 200 * 4));

  const [first, , third] = paddock.model.requests.map(({ body }) => body);
  expect(first.tools[0].description).toMatch(/Installed: .*pandas/);
  expect(first.messages[0].content[1].text).toContain("$INPUT_DIR");
  expect(third.messages.at(-1).content[0].content).toMatchObject([
    { type: "image", source: { media_type: "image/png" } },
  ]);
});

test("files arrive and leave byte for byte, and $OUTPUT_DIR is fresh for each run", async () => {
  const bytes = Buffer.from(Array.from({ length: 70_000 }, (_, at) => (at * 7) % 256));
  const file = await upload("dâta $(x) 1.bin", bytes);
  paddock.model.play([say("Noted.")], [bash('cp "$INPUT_DIR"/* "$OUTPUT_DIR"'), bash('ls "$OUTPUT_DIR"')], repeat);
  const noted = await paddock.create(askWith(file));
  expect(noted.container).toBeNull();
  const [copied, listed] = outcomesOf(await paddock.create(follow(askWith(file), noted, "Copy it.")));
  expect([copied.content, listed.content, listed.stdout]).toEqual([
    [{ type: "bash_code_execution_output", file_id: expect.any(String) }],
    [],
    "",
  ]);
  expect((await download(copied.content[0].file_id)).equals(bytes)).toBe(true);
  expect((await paddock.client.beta.files.retrieveMetadata(copied.content[0].file_id)).filename).toBe(
    "dâta $(x) 1.bin",
  );
});

test("a later upload joins a live container, and a deleted earlier one does not end the conversation", async () => {
  const [first, second] = [await upload("first.txt", "1"), await upload("second.txt", "2")];
  const list = () => [bash('ls "$INPUT_DIR"')];
  paddock.model.play(list, repeat, list, repeat, list, repeat);
  const started = await paddock.create(askWith(first));
  await paddock.client.beta.files.delete(first.id);
  const params = follow(askWith(first), started, withFile(second));
  expect(outcomesOf(await paddock.create(params))[0].stdout).toBe("first.txt\nsecond.txt\n");
  expect(outcomesOf(await paddock.create({ ...params, container: null }))[0].stdout).toBe("second.txt\n");
});

test("an unknown file is a 404 before the model is called", async () => {
  paddock.model.play();
  const failure = await failureOf(paddock.create(askWith({ id: "file_nowhere" })));
  expect(failure).toMatchObject({ status: 404, message: "File not found: file_nowhere" });
  expect(paddock.model.requests).toEqual([]);
});

test("code pulls 20 MB from a tool into a file, reads it in the next run, and the model sees only the summary", async () => {
  paddock.model.play(
    [python('with open("orders.csv", "w") as file:\n    print(file.write(await export_orders({})))')],
    [python('print(sum(int(line.split(",")[2]) for line in open("orders.csv")))')],
    repeat,
  );
  const response = await paddock.create(ask(), STORE);
  expect(outcomesOf(response).map(({ stdout }) => stdout)).toEqual(["20000000\n", "7000000\n"]);
  const { raw } = paddock.model.requests.at(-1);
  expect(raw).not.toContain("MARKER-9137");
  expect(raw.length).toBeLessThan(10_000);
});
