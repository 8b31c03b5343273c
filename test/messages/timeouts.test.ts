import { setTimeout } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { python, say } from "../support/scripted-model.ts";
import { answersTo, ask, failureOf, follow, ONE_LOOKUP, outcomesOf, repeat, usePaddock } from "./conversation.ts";

const TIMED_OUT = /TimeoutError: Calling tool \['lookup'\] timed out\.\n?$/;

describe("when the container has expired", () => {
  const paddock = usePaddock({ args: ["--idle-timeout", "3s"] });
  const expiry = ({ container }) => expect.poll(paddock.containers).not.toContain(container.id);

  test("a continuation times out, the model goes on, and its next code runs empty under the same ID", async () => {
    paddock.model.play([python(`kept = 1\n${ONE_LOOKUP}`)], [python("print('kept' in globals())")], repeat, [
      say("Bye."),
    ]);
    const paused = await paddock.create(ask());
    await expiry(paused);
    const container = paused.container.id;
    expect(await failureOf(paddock.create(ask({ container })))).toMatchObject({ status: 404, type: "not_found_error" });

    const params = follow(ask(), paused, answersTo(paused));
    const response = await paddock.create(params);
    expect(outcomesOf(response)).toMatchObject([
      { stdout: "", stderr: expect.stringMatching(TIMED_OUT), return_code: 0 },
      { stdout: "False\n", return_code: 0 },
    ]);
    expect(response).toMatchObject({ stop_reason: "end_turn", container: { id: container } });
    expect(response.content.at(-1).text).toMatch(/restarted empty.*is gone/);

    await paddock.create(follow(params, response, "More."));
    const [, , before, after] = paddock.model.requests.map(({ body }) => body.messages);
    expect(after.slice(0, before.length)).toEqual(before);
  });

  test("it was not because a sampling took longer than the idle timeout", async () => {
    paddock.model.play([python("kept = 1")], () => setTimeout(4500, [python("print(kept)")]), repeat);
    expect(outcomesOf(await paddock.create(ask()))[1]).toMatchObject({ stdout: "1\n", stderr: "" });
  });
});

describe("with short limits on calls and code", () => {
  const paddock = usePaddock({ args: ["--call-timeout", "300ms", "--execution-timeout", "2s"] });

  test("a late continuation gets the TimeoutError, and the container keeps its state", async () => {
    paddock.model.play([python(`kept = 1\n${ONE_LOOKUP}`)], [python("print(kept)")], repeat);
    const paused = await paddock.create(ask());
    await setTimeout(1500);
    expect(outcomesOf(await paddock.create(follow(ask(), paused, answersTo(paused))))).toMatchObject([
      { stdout: "", stderr: expect.stringMatching(TIMED_OUT), return_code: 0 },
      { stdout: "1\n", stderr: "" },
    ]);
  });

  test("endless code gets execution_time_exceeded", async () => {
    paddock.model.play([python("import time\nwhile True: time.sleep(0.05)")], repeat);
    const response = await paddock.create(ask());
    expect(outcomesOf(response)).toMatchObject([
      { type: "code_execution_tool_result_error", error_code: "execution_time_exceeded" },
    ]);
    expect(response.content.at(-1).text).toContain("execution_time_exceeded");
  });
});
