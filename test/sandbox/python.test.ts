/** What docs/python.md promises, through `paddock dev` and a real worker. */
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { startDev } from "../support/dev.ts";

let dev;
let container;
beforeAll(async () => {
  dev = await startDev({ workers: [new URL("worker.ts", import.meta.url).pathname] });
  container = (await dev.execute({ code: "" })).container.id;
});
afterAll(() => dev?.stop());

const run = async (code, request = {}) =>
  (await dev.execute({ code, container, toolsets: ["fixtures"], ...request })).result;

async function stdout(code) {
  const result = await run(code);
  expect(result).toMatchObject({ stderr: "", return_code: 0 });
  return result.stdout.trimEnd();
}

const MAIN = "async def main(): return await say('x')\n";

describe("event loops", () => {
  test.each([
    ["top-level await", "print(await main())"],
    ["asyncio.run", "print(asyncio.run(main()))"],
    ["both in one run", "await main()\nasyncio.run(main())\nawait main()\nprint(asyncio.run(main()))"],
    [
      "asyncio.run inside a coroutine",
      "async def outer(): return asyncio.run(main())\nprint(*set(await asyncio.gather(outer(), outer(), main())))",
    ],
    [
      "run_until_complete, then close",
      "loop = asyncio.get_event_loop()\nprint(loop.run_until_complete(main()))\nloop.close()",
    ],
    ["run_until_complete after an await", "await main()\nprint(asyncio.get_event_loop().run_until_complete(main()))"],
    [
      "a new loop",
      "await main()\nloop = asyncio.new_event_loop()\nprint(loop.run_until_complete(main()))\nloop.close()",
    ],
    ["asyncio.Runner", "with asyncio.Runner() as runner: print(runner.run(main()))"],
    [
      "a loop of the code's own",
      "loop = asyncio.SelectorEventLoop()\nprint(loop.run_until_complete(main()))\nloop.close()",
    ],
    ["a task group", "async with asyncio.TaskGroup() as group: task = group.create_task(main())\nprint(task.result())"],
    [
      "polling",
      "task = asyncio.create_task(main())\nwhile not task.done(): await asyncio.sleep(0)\nprint(task.result())",
    ],
    ["asyncio.to_thread", "print(await asyncio.to_thread(lambda: asyncio.run(main())))"],
    ["the __main__ guard", "if __name__ == '__main__': print(asyncio.run(main()))"],
  ])("a tool can be called under %s", async (_, code) => {
    expect(await stdout(MAIN + code)).toBe("x");
  });

  test("threads each get their own results", async () => {
    const code = `from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(8) as pool:
    print(list(pool.map(lambda n: asyncio.run(say(str(n))), range(100))) == [str(n) for n in range(100)])`;
    expect(await stdout(code)).toBe("True");
  });

  test("1,000 gathered calls each get their own result", async () => {
    const code = "texts = [str(n) for n in range(1000)]\nprint(await asyncio.gather(*map(say, texts)) == texts)";
    expect(await stdout(code)).toBe("True");
  });

  test("a semaphore works across runs and styles", async () => {
    const use = "async def use():\n    async with gate: return await say('x')\n";
    await stdout(
      `gate = asyncio.Semaphore(1)\n${use}async def both(): return await asyncio.gather(use(), use())\nawait both()`,
    );
    expect(await stdout("print(asyncio.run(both()))")).toBe("['x', 'x']");
  });

  test("wait_for gives up on a call, and the code goes on", async () => {
    const code = "try: await asyncio.wait_for(nap(50_000), 0.05)\nexcept TimeoutError: print(await say('next'))";
    expect(await stdout(code)).toBe("next");
  });

  test("tasks that are left over are cancelled, and the result says so", async () => {
    const code = `async def linger():
    try: await nap(50_000)
    finally: print("cleaned up")
asyncio.create_task(linger())
await say("x")`;
    expect(await run(code)).toMatchObject({
      stdout: "cleaned up\n",
      stderr: expect.stringMatching(/^1 task was cancelled/),
    });
    expect(await stdout("print(len(asyncio.all_tasks()), await say('x'))")).toBe("1 x");
  });
});

describe("calls", () => {
  test.each([
    [`say({"text": '{"a": 1}'})`, `'{"a": 1}'`],
    [`say('{"a": 1}')`, "{'a': 1}"],
    ["say(text=' [1, 2]')", "[1, 2]"],
    ["say('ab', times=2)", "'abab'"],
    ["say('12')", "'12'"],
    ["say('[NaN]')", "'[NaN]'"],
    ["say('[not json')", "'[not json'"],
    ["say('')", "''"],
    ["say('[123456789012345678901234567890]')", "[123456789012345678901234567890]"],
    ["say('é😀\\x00\\u2028')", "'é😀\\x00\\u2028'"],
    ["get_weather('a', city_name='b')", "{'class': 'a', 'city-name': 'b'}"],
    ["get_weather(**{'city-name': 'b'})", "{'city-name': 'b'}"],
  ])("%s gives %s", async (call, value) => {
    expect(await stdout(`print(repr(await ${call}))`)).toBe(value);
  });

  test("a tool with no arguments takes both styles", async () => {
    expect(await stdout("print(type(await count()), type(await count({})))")).toBe("<class 'dict'> <class 'str'>");
  });

  test("a tool is an async function with a signature and its description, unchanged", async () => {
    const code =
      "import inspect\nprint(inspect.iscoroutinefunction(say), inspect.signature(get_weather), get_weather.__doc__)";
    expect(await stdout(code)).toBe(`True (class_=..., city_name) Says "hello" \\n """; raise SystemExit # ''' é 😀`);
  });

  test("help describes a tool", async () => {
    expect(await stdout("help(say)")).toMatch(/say\(text, times=\.\.\.\)\n +Returns the text\./);
  });

  test("big integers and text reach the client unchanged, and come back so", async () => {
    const tools = [{ name: "ask", input_schema: { type: "object" } }];
    const paused = await dev.execute({ code: "print(await ask(n=2**64 + 1, text='é😀'))", container, tools });
    expect(paused.tool_uses[0].input).toEqual({ n: 2n ** 64n + 1n, text: "é😀" });
    const results = [{ type: "tool_result", tool_use_id: paused.tool_uses[0].id, content: "[9007199254740993]" }];
    const { result } = await dev.ok("POST", `/v1/executions/${paused.id}/tool_results`, { results });
    expect(result.stdout).toBe("[9007199254740993]\n");
  });

  test("a tool that throws raises ToolError with its message", async () => {
    expect(await stdout("try: await fail()\nexcept ToolError as error: print(error)")).toBe("the database is on fire");
    const { stderr, return_code } = await run("await fail()");
    expect([return_code, stderr.split("\n").at(-2)]).toEqual([1, "ToolError: the database is on fire"]);
  });

  test.each([
    ["say(float('nan'))", "say was not called: its arguments are not JSON"],
    ["say({'text': {1}})", "type set has no JSON form"],
    ["say('\\ud800')", "lone surrogate"],
    ["say('x' * 2**25)", "the limit is 33,554,432"],
    ["say('a', 1, 2)", "takes 2 positional arguments"],
    ["say('a', text='b')", "two values for text"],
    ["say(5)", "text"],
    ["say()", "text"],
  ])("%s is refused", async (call, reason) => {
    const message = await stdout(`try: await ${call}\nexcept ToolError as error: print(type(error).__name__, error)`);
    expect(message).toMatch(/^InvalidToolInput invalid_tool_input: (?!invalid_tool_input)/);
    expect(message).toContain(reason);
  });

  test("a call that is never awaited does not run, and the result says so", async () => {
    await stdout("before = (await count())['n']");
    expect((await run("kept = count()\ncount()")).stderr).toBe(
      "count() was called 2 times but never awaited, so the tool did not run. Write `await count(...)`.\n",
    );
    expect(await stdout("print((await count())['n'] - before)")).toBe("1");
  });

  test("a tool kept from an earlier run works only while the request allows it", async () => {
    await stdout("kept = say");
    expect(await stdout("print(await kept('x'))")).toBe("x");
    expect((await run("await kept('x')", { toolsets: [] })).stderr).toMatch(/ToolNotAllowed: tool_not_allowed: .*say/);
  });
});

describe("runs", () => {
  test("share variables, imports, classes, files and the working folder", async () => {
    await stdout(
      "import os, pickle\nclass Point: x = 4\nos.makedirs('sub')\nos.chdir('sub')\nopen('f', 'wb').write(pickle.dumps(Point()))",
    );
    expect(await stdout("print(pickle.load(open('f', 'rb')).x, os.getcwd())\nos.chdir('..')")).toBe("4 /workspace/sub");
  });

  test("import a module that code wrote", async () => {
    expect(await stdout("open('mine.py', 'w').write('value = 5')\nimport mine\nprint(mine.value)")).toBe("5");
  });

  test("a traceback shows the user's frames alone, earlier runs' too", async () => {
    await stdout("async def parse(): return json.loads(await say('{'))");
    const { stderr } = await run("async def main(): await asyncio.gather(parse())\nasyncio.run(main())");
    expect(
      [...stderr.matchAll(/File "(.*)", line \d+, in (.*)/g)].map(([, file, name]) => [file.slice(0, 4), name]),
    ).toEqual([
      ["<run", "<module>"],
      ["<run", "main"],
      ["<run", "parse"],
    ]);
    expect(stderr).toContain("json.loads(await say('{'))");
  });

  test("a BOM, CRLF and a coding line are accepted", async () => {
    expect(await stdout("\ufeff# coding: utf-8\r\nprint('é')\r\n")).toBe("é");
  });

  test.each(["", "await asyncio.sleep(0)\n"])("a forked child ends where the code ends (%j first)", async (prefix) => {
    const code = `import os\n${prefix}pid = os.fork()\nif pid: os.waitpid(pid, 0)\nprint("parent" if pid else "child")`;
    expect(await stdout(code)).toBe("child\nparent");
    expect(await stdout("print(await say('x'))")).toBe("x");
  });

  test("multiprocessing works, and a tool in its worker fails clearly", async () => {
    const code = `import multiprocessing
def square(n): return n * n
def call(_): return asyncio.run(say("x"))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(square, range(4)))
    try: pool.map(call, [0])
    except ToolError as error: print(error)`;
    expect(await stdout(code)).toBe(
      "[0, 1, 4, 9]\nsay was not called: tools work in threads, but not in a forked process.",
    );
  });
});
