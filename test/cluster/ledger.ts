/**
 * Steady load whose every answer is checked. Each lane holds one container at a time. A step there calls a worker's
 * two tools together, pauses for a tool that the lane answers, and prints all three results with its own state.
 */
import { createHash, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { expect, vi } from "vitest";

const STEPS_PER_CONTAINER = 40;
const CONFIRM = { name: "confirm", input_schema: { type: "object", properties: { id: { type: "string" } } } };

export const digest = (tool, id) => createHash("sha256").update(`${tool}:${id}`).digest("hex");

const stepCode = (id, ms) => `
import asyncio, json, socket
seen = globals().get("seen", []) + ["${id}"]
async def outcome(call):
    try:
        return {"digest": (await call)["digest"]}
    except Exception as error:
        return {"error": str(error)}
calls = await asyncio.gather(outcome(charge(id="${id}", ms=${ms})), outcome(look_up(id="${id}", ms=${ms})))
confirmed = await confirm({"id": "${id}"})
print(json.dumps({"calls": calls, "confirmed": confirmed, "seen": seen, "pod": socket.gethostname()}))
`;

/**
 * Starts the load on a release that has the worker and the key named `ledger`, and resolves once it flows.
 * - `failures`: requests and calls that failed openly, as `{kind, message, container}`. Each test says which it allows.
 * - `progress()`: resolves when every lane has made two more faultless steps.
 * - `pin()`: gives a lane's container, which the lane then keeps until a request fails.
 * - `audit()`: asserts what no fault may ever cause.
 * - `stop()`: ends the load, audits it, asserts that nothing leaked, and gives `{steps, failures}`.
 */
export async function startLoad(release, { lanes: count = 3, callMs = 50, restMs = 100 } = {}) {
  const api = release.api.withKey((await release.keys()).find(({ name }) => name === "ledger").key);
  const prefix = randomUUID().slice(0, 8);
  const failures = [];
  const violations = [];
  const answered = [];
  const lanes = Array.from({ length: count }, () => ({ steps: 0, container: undefined, seen: [] }));
  /** Containers that the lanes know of, and how many more may exist because a claim's answer never came. */
  const known = new Set(await containerIds(api));
  let unanswered = 0;
  let pinned;
  let serial = 0;
  let stopping = false;

  async function step(lane) {
    if (!lane.container) Object.assign(lane, { container: await api.ok("POST", "/v1/containers", {}), seen: [] });
    known.add(lane.container.id);
    const id = `${prefix}-${serial++}`;
    const code = stepCode(id, callMs);
    const paused = await api.execute({ code, container: lane.container.id, toolsets: ["ledger"], tools: [CONFIRM] });
    if (paused.status !== "paused") return broken(paused);
    lane.container = paused.container;
    const asked = paused.tool_uses.map(({ name, input }) => ({ name, input }));
    check(id, "the pending calls", asked, [{ name: "confirm", input: { id } }]);

    await sleep(restMs);
    const results = [{ type: "tool_result", tool_use_id: paused.tool_uses[0].id, content: digest("confirm", id) }];
    const done = await api.ok("POST", `/v1/executions/${paused.id}/tool_results`, { results });
    if (done.result?.return_code !== 0) return broken(done);
    lane.container = done.container;
    lane.seen.push(id);
    record(lane, id, JSON.parse(done.result.stdout));
  }

  function broken(execution) {
    if (execution.result?.type === "code_execution_result") violations.push(`bad run: ${JSON.stringify(execution)}`);
    throw new Error(JSON.stringify(execution.result));
  }

  function record(lane, id, { calls, confirmed, seen, pod }) {
    check(id, "the client's result", confirmed, digest("confirm", id));
    check(id, "the container's state", seen, lane.seen);
    check(id, "the pod", pod, lane.container.id.replace("_", "-"));
    for (const [index, tool] of ["charge", "look_up"].entries()) {
      const { error, digest: got } = calls[index];
      if (error !== undefined) failures.push({ kind: tool, message: error, container: lane.container.id });
      else if (check(id, tool, got, digest(tool, id))) answered.push(`${tool}/${id}`);
    }
    if (calls.every(({ error }) => error === undefined)) lane.steps++;
  }

  function check(id, what, got, wanted) {
    const right = isDeepStrictEqual(got, wanted);
    if (!right) violations.push(`${id}: ${what} was ${JSON.stringify(got)}, not ${JSON.stringify(wanted)}`);
    return right;
  }

  /** After a failed request the run's state is unknown, so the lane moves on. The container must still be there. */
  async function recover(lane, error) {
    const { container } = lane;
    failures.push({ kind: "request", message: `${error.message} ${error.cause ?? ""}`, container: container?.id });
    if (error.name === "TimeoutError") violations.push(`a request hung in ${container?.id}`);
    await sleep(500);
    if (!container) return void unanswered++;
    const found = await api.request("GET", `/v1/containers/${container.id}`).catch(() => undefined);
    if (found?.status === 404 && Date.now() < Date.parse(container.expires_at)) {
      violations.push(`${container.id} was gone before ${container.expires_at}`);
    }
    await retire(lane).catch(() => {});
  }

  async function retire(lane) {
    const { id } = lane.container;
    lane.container = undefined;
    await api.ok("DELETE", `/v1/containers/${id}`);
  }

  async function drive(lane) {
    while (!stopping) {
      try {
        await step(lane);
        if (lane.seen.length >= STEPS_PER_CONTAINER && lane.container.id !== pinned) await retire(lane);
      } catch (error) {
        await recover(lane, error);
      }
    }
  }

  async function progress() {
    const wanted = lanes.map(({ steps }) => steps + 2);
    const flowing = () => lanes.every(({ steps }, index) => steps >= wanted[index]);
    await vi.waitUntil(flowing, { timeout: 90_000 }).catch(() => {
      throw new Error(`the load is stuck: ${JSON.stringify([...failures.slice(-3), ...violations.slice(-3)])}`);
    });
  }

  function pin() {
    return vi.waitUntil(() => {
      pinned = lanes.find(({ container }) => container)?.container.id;
      return pinned;
    }, 60_000);
  }

  async function halt() {
    stopping = true;
    await Promise.all(running);
  }

  async function audit() {
    expect(violations).toEqual([]);
    await expectEachCallRanOnce(release, prefix, [...answered]);
  }

  async function stop() {
    await halt();
    await audit();
    const strays = (await containerIds(api)).filter((id) => !known.has(id));
    expect(strays.length, `containers that no lane was given: ${strays}`).toBeLessThanOrEqual(unanswered);
    await expectNothingLeaked(release, api);
    return { steps: lanes.reduce((sum, { steps }) => sum + steps, 0), failures };
  }

  const running = lanes.map(drive);
  await progress().catch((error) => halt().then(() => Promise.reject(error)));
  return {
    api,
    failures,
    containers: () => lanes.flatMap(({ container }) => container?.id ?? []),
    pin,
    progress,
    audit,
    halt,
    stop,
  };
}

async function containerIds(api) {
  const { data } = await vi.waitFor(() => api.ok("GET", "/v1/containers"), { timeout: 30_000, interval: 250 });
  return data.map(({ id }) => id);
}

async function expectEachCallRanOnce(release, prefix, answered) {
  const witnessed = async (tool) => JSON.parse(await release.witness.ok("GET", `/${tool}/${prefix}`));
  const [charges, lookUps] = await Promise.all([witnessed("charge"), witnessed("look_up")]);
  expect(
    Object.entries(charges).filter(([, pods]) => pods.length > 1),
    "charges that ran twice",
  ).toEqual([]);
  expect(
    answered.filter((call) => !charges[call] && !lookUps[call]),
    "answers that no worker gave",
  ).toEqual([]);
}

/** Deletes the ledger's containers through the API alone. Then nothing of theirs may be left in the cluster. */
async function expectNothingLeaked(release, api) {
  const leftovers = async () => {
    const { body } = await api.request("GET", "/v1/containers");
    await Promise.all((body.data ?? []).map(({ id }) => api.request("DELETE", `/v1/containers/${id}`)));
    const objects = await release.sandboxGet("sandboxes,pods");
    const names = (wanted) => objects.filter(wanted).map(({ metadata }) => metadata.name);
    const sandboxes = names(({ kind }) => kind === "Sandbox");
    return [
      ...names(({ spec }) => spec.claim?.tenant === "ledger"),
      ...names(({ kind, metadata }) => kind === "Pod" && !sandboxes.includes(metadata.name)),
    ];
  };
  const expectNone = async () => expect(await leftovers(), "leaked Sandboxes and pods").toEqual([]);
  await vi.waitFor(expectNone, { timeout: 60_000, interval: 250 });
}
