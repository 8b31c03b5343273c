import type { Logger } from "pino";
import type { CallOutcome } from "../bus/call.ts";
import type { CallGroup } from "../bus/dispatcher.ts";
import type { Principal } from "../protocol/keys.ts";
import { LIMITS } from "../protocol/limits.ts";
import type { CallStatus } from "../protocol/link.ts";
import type { PendingCall } from "../protocol/runs.ts";
import { formatSize } from "../protocol/size.ts";
import type { RelayMetrics } from "./metrics.ts";
import { invalidInput, type ToolPolicy, type Verdict } from "./policy.ts";
import type { Rates } from "./rates.ts";

/** How long one run's calls may hold the event loop before others get a turn. */
const TURN_MS = 5;
const TOO_MANY = `a run may have at most ${LIMITS.openCalls} calls open, with ${formatSize(LIMITS.openCallBytes)} of input`;
const TOO_MUCH_FOR_CLIENT = `the calls in one pause may have at most ${formatSize(LIMITS.payloadBytes)} of input`;

interface OpenCall {
  number: number;
  tool: string;
  bytes: number;
  arrivedAt: number;
  /** Its ID at the worker, once it has been sent to one. */
  id?: string;
}

export interface OpenCallsOptions {
  policy: ToolPolicy;
  principal: Principal;
  rates: Rates;
  group: CallGroup;
  metrics: RelayMetrics;
  log: Logger;
  toolUsePrefix: string;
  onResult(number: number, status: CallStatus, text: Buffer): void;
  /** Every call that has arrived has been sent on its way. */
  onAdmitted(): void;
}

/** The calls that a run waits for. Each is paced, judged, routed, and leaves one audit line. */
export class OpenCalls {
  readonly #options: OpenCallsOptions;
  /** In order of arrival. */
  readonly #unjudged = new Map<number, [OpenCall, Buffer]>();
  readonly #atWorkers = new Map<number, OpenCall>();
  readonly #forClient = new Map<number, [OpenCall, PendingCall]>();
  #bytes = 0;
  #clientBytes = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(options: OpenCallsOptions) {
    this.#options = options;
  }

  /** Whether any call will be answered without the client. */
  get busy(): boolean {
    return this.#unjudged.size + this.#atWorkers.size > 0;
  }

  get clientCount(): number {
    return this.#forClient.size;
  }

  add(number: number, tool: string, input: Buffer): void {
    const call = { number, tool, bytes: input.length, arrivedAt: performance.now() };
    const open = this.#unjudged.size + this.#atWorkers.size + this.#forClient.size;
    this.#bytes += call.bytes;
    if (open >= LIMITS.openCalls || this.#bytes > LIMITS.openCallBytes)
      this.#refuse(call, invalidInput(tool, TOO_MANY));
    else this.#unjudged.set(number, [call, input]);
  }

  /** Sends on the calls that have been added, as fast as the key's rate allows. */
  admit(): void {
    if (this.#timer) return;
    const turnEnds = performance.now() + TURN_MS;
    for (const [call, input] of this.#unjudged.values()) {
      const wait = performance.now() > turnEnds ? 1 : this.#options.rates.takeCall(this.#options.principal);
      if (wait > 0) {
        this.#timer = setTimeout(() => {
          this.#timer = undefined;
          this.admit();
        }, Math.ceil(wait));
        return;
      }
      this.#unjudged.delete(call.number);
      this.#route(call, this.#options.policy.judge(call.tool, input));
    }
    this.#options.onAdmitted();
  }

  /** The code no longer waits for these. */
  drop(numbers: number[], outcome: "cancelled" | "timeout" = "cancelled"): void {
    const sent = new Map<string, string[]>();
    for (const number of numbers) {
      const call = this.#atWorkers.get(number) ?? (this.#unjudged.get(number) ?? this.#forClient.get(number))?.[0];
      if (!call) continue;
      if (this.#forClient.delete(number)) this.#clientBytes -= call.bytes;
      this.#unjudged.delete(number);
      this.#atWorkers.delete(number);
      const toolset = this.#options.policy.routeOf(call.tool);
      if (call.id && toolset) sent.get(toolset)?.push(call.id) ?? sent.set(toolset, [call.id]);
      this.#record(call, outcome);
    }
    for (const [toolset, ids] of sent) this.#options.group.cancel(toolset, ids);
  }

  /** Times out the calls that a supervisor should have dropped by now. */
  expire(olderThan: number): void {
    const cutoff = performance.now() - olderThan;
    const late = [...this.#atWorkers.values()]
      .filter(({ arrivedAt }) => arrivedAt < cutoff)
      .map(({ number }) => number);
    this.drop(late, "timeout");
    for (const number of late) this.#options.onResult(number, "timeout", Buffer.alloc(0));
  }

  /** Takes out the calls that the client must answer. */
  handOver(): PendingCall[] {
    const calls = [...this.#forClient.values()];
    this.#forClient.clear();
    for (const [call, { id }] of calls) this.#record({ ...call, id }, "paused");
    return calls.map(([, pending]) => pending);
  }

  close(): void {
    clearTimeout(this.#timer);
    this.drop([...this.#unjudged.keys(), ...this.#atWorkers.keys(), ...this.#forClient.keys()]);
    this.#options.group.close();
  }

  #route(call: OpenCall, verdict: Verdict): void {
    if (verdict.to === "nobody") {
      this.#refuse(call, verdict);
    } else if (verdict.to === "worker") {
      this.#atWorkers.set(call.number, call);
      call.id = this.#options.group.call(verdict.tool, Buffer.from(verdict.json), (outcome, text) =>
        this.#answer(call, outcome, text),
      );
    } else if (this.#clientBytes + call.bytes > LIMITS.payloadBytes) {
      this.#refuse(call, invalidInput(call.tool, TOO_MUCH_FOR_CLIENT));
    } else {
      this.#clientBytes += call.bytes;
      const id = this.#options.toolUsePrefix + call.number;
      this.#forClient.set(call.number, [call, { id, name: call.tool, input: verdict.input }]);
    }
  }

  #refuse(call: OpenCall, { status, message }: Verdict & { to: "nobody" }): void {
    this.#options.onResult(call.number, status, Buffer.from(message));
    this.#record(call, status);
  }

  #answer(call: OpenCall, outcome: CallOutcome, text: Buffer): void {
    this.#atWorkers.delete(call.number);
    if (outcome === "invalid_tool_input") return this.#refuse(call, invalidInput(call.tool, text.toString()));
    this.#options.onResult(call.number, outcome === "ok" ? "ok" : "error", text);
    // The result is written in a microtask too, and should not wait for its audit line.
    queueMicrotask(() => this.#record(call, outcome, text.length));
  }

  #record(call: OpenCall, outcome: string, resultBytes?: number): void {
    const { policy, metrics, log } = this.#options;
    this.#bytes -= call.bytes;
    const route = policy.routeOf(call.tool);
    const toolset = route ?? "(none)";
    const ms = performance.now() - call.arrivedAt;
    metrics.calls.inc({ toolset, outcome });
    if (resultBytes !== undefined) metrics.callSeconds.observe({ toolset }, ms / 1000);
    // The name of a tool that does not exist is the sandbox's own text, and could carry its data into the log.
    const tool = route && call.tool;
    log.info(
      { call: call.id, toolset, tool, outcome, inputBytes: call.bytes, resultBytes, ms: Math.round(ms) },
      "tool call",
    );
  }
}
