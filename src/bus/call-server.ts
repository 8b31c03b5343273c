import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import type { Msg } from "nats";
import {
  CHECK_MS,
  decodeMessage,
  encodeMessage,
  FRESH_MS,
  INLINE_BYTES,
  idsReply,
  MISSES,
  type QueuedCall,
  queuedCall,
  subjects,
  type ToWorker,
  toWorker,
  type WorkerStatus,
} from "../protocol/calls.ts";
import { randomId } from "../protocol/ids.ts";
import type { Bus } from "./connection.ts";
import { chunkAt, groupBy, inBatches, readPayload } from "./payloads.ts";
import { type Delivery, Puller } from "./puller.ts";
import { type Result, ResultSender } from "./result-sender.ts";

/** Never rejects. */
export type CallHandler = (call: QueuedCall, input: Buffer, controller: AbortController) => Promise<Result>;

/** A call that holds one of the worker's slots. */
interface Slot {
  call: QueuedCall;
  controller: AbortController;
  /** When it became this worker's to run. */
  startedAt?: number;
  misses: number;
  /** A large result keeps the slot until the relay has read it. */
  unread?: Result;
}

/** A worker's end of the worker protocol. */
export class CallServer {
  readonly #bus: Bus;
  readonly #toolset: string;
  readonly #size: number;
  readonly #handle: CallHandler;
  readonly #id = randomId(16);
  readonly #slots = new Map<string, Slot>();
  readonly #delivered: Delivery[] = [];
  readonly #puller: Puller;
  readonly #results: ResultSender;
  readonly #timer: NodeJS.Timeout;
  /** Calls sent before this may have been cancelled while still on their way here, so they must be claimed. */
  #lastCancelAt = 0;
  #draining = false;

  constructor(bus: Bus, toolset: string, slots: number, handle: CallHandler) {
    this.#bus = bus;
    this.#toolset = toolset;
    this.#size = slots;
    this.#handle = handle;
    const room = () => (this.#draining ? 0 : slots - this.#slots.size - this.#delivered.length);
    this.#puller = new Puller(bus, toolset, room, (delivery) => {
      if (this.#delivered.push(delivery) === 1) queueMicrotask(() => this.#fill());
    });
    this.#results = new ResultSender(bus, toolset, this.#id, () => this.#fill());
    for (const subject of [subjects.worker(toolset, this.#id), subjects.workers(toolset)]) {
      bus.listen(subject, toWorker, (header, _, message) => this.#receive(header, message));
    }
    this.#timer = setInterval(() => this.#checkCallers(), CHECK_MS);
    this.#puller.pull();
  }

  /** Asks for no more calls, and finishes those that it has or has already asked for. */
  async drain(): Promise<void> {
    this.#draining = true;
    while (this.#puller.expecting || this.#delivered.length > 0 || this.#slots.size > 0) await sleep(20);
    this.#puller.close();
    clearInterval(this.#timer);
  }

  /** Moves delivered calls into free slots, and asks for more. */
  #fill(): void {
    const fresh: [Slot, Buffer][] = [];
    for (const delivery of this.#delivered.splice(0, this.#size - this.#slots.size)) {
      delivery.acknowledge();
      const { header: call, body } = decodeMessage(queuedCall, delivery.data) ?? {};
      if (!call || !body || call.toolset !== this.#toolset || this.#slots.has(call.id)) continue;
      const slot = { call, controller: new AbortController(), misses: 0 };
      this.#slots.set(call.id, slot);
      if (!delivery.redelivered && this.#isFresh(call)) fresh.push([slot, body]);
      else void this.#claim(slot, body, delivery.redelivered);
    }
    for (const [relay, taken] of groupBy(fresh, ([{ call }]) => call.relay)) {
      for (const batch of inBatches(taken))
        this.#bus.send(this.#relay(relay), this.#started(batch.map(([slot]) => slot)));
    }
    this.#puller.pull();
    // The client writes in a microtask, so `started` is out before a tool can block or crash the process.
    if (fresh.length > 0) {
      queueMicrotask(() => {
        for (const [slot, body] of fresh) void this.#run(slot, body);
      });
    }
  }

  #isFresh({ sent_at: sentAt }: QueuedCall): boolean {
    const heardAllSince = Math.max(this.#bus.connectedAt ?? Number.POSITIVE_INFINITY, this.#lastCancelAt);
    return Math.abs(Date.now() - sentAt) < FRESH_MS && sentAt > heardAllSince;
  }

  async #claim(slot: Slot, body: Buffer, redelivered: boolean): Promise<void> {
    const { id, relay } = slot.call;
    const answer = await this.#bus.ask(
      this.#relay(relay),
      { type: "claim", worker: this.#id, id, redelivered },
      idsReply,
    );
    if (typeof answer !== "string" && answer.ids.includes(id)) await this.#run(slot, body);
    else this.#free(id);
  }

  async #run(slot: Slot, inline: Buffer): Promise<void> {
    const { call, controller } = slot;
    slot.startedAt = Date.now();
    const input =
      call.bytes <= INLINE_BYTES ? inline : await readPayload(this.#bus, this.#relay(call.relay), call.id, call.bytes);
    if (!input || slot.misses >= MISSES) return this.#free(call.id);
    const result = await this.#handle(call, input, controller);
    if (slot.misses >= MISSES) return this.#free(call.id);
    if (result.text.length > INLINE_BYTES) slot.unread = result;
    else this.#slots.delete(call.id);
    this.#results.send(call.relay, call.id, result);
  }

  #free(id: string): void {
    this.#slots.delete(id);
    this.#fill();
  }

  #abort(slot: Slot | undefined): void {
    if (!slot) return;
    slot.misses = MISSES;
    slot.controller.abort(new Error("The code that made this call no longer waits for it."));
    if (slot.unread) this.#free(slot.call.id);
  }

  #receive(header: ToWorker, message: Msg): void {
    if (header.type === "cancel") {
      this.#lastCancelAt = Date.now();
      for (const id of header.ids) this.#abort(this.#slots.get(id));
    } else if (header.type === "report") {
      const ids = header.ids.filter((id) => this.#report(header.relay, id));
      this.#results.flush();
      message.respond(encodeMessage({ ids }));
    } else if (header.type === "read") {
      const text = this.#slots.get(header.id)?.unread?.text;
      const chunk = chunkAt(this.#bus, text, header.offset);
      message.respond(chunk);
      if (text && chunk && header.offset + chunk.length >= text.length) this.#free(header.id);
    } else {
      const status: WorkerStatus = { worker: this.#id, host: hostname(), slots: this.#size, running: this.#slots.size };
      message.respond(encodeMessage(status));
    }
  }

  /** Says again what became of a call, and returns whether this worker knows. */
  #report(relay: string, id: string): boolean {
    const slot = this.#slots.get(id);
    const result = slot?.unread ?? this.#results.recent(id);
    if (result) this.#results.send(relay, id, result);
    else if (slot?.startedAt) this.#bus.send(this.#relay(relay), this.#started([slot]));
    return Boolean(result ?? slot);
  }

  /** Aborts the calls whose relay is gone, or whose cancellation was lost. */
  #checkCallers(): void {
    const cutoff = Date.now() - CHECK_MS / 2;
    const due = [...this.#slots.values()].filter(
      ({ startedAt, misses }) => startedAt && startedAt < cutoff && misses < MISSES,
    );
    for (const [relay, slots] of groupBy(due, ({ call }) => call.relay)) {
      for (const batch of inBatches(slots)) void this.#checkCaller(relay, batch);
    }
  }

  async #checkCaller(relay: string, slots: Slot[]): Promise<void> {
    const answer = await this.#bus.ask(this.#relay(relay), this.#started(slots), idsReply);
    if (answer === "silence") return;
    const wanted = new Set(answer === "nobody" ? [] : answer.ids);
    for (const slot of slots) {
      if (this.#slots.get(slot.call.id) !== slot || slot.misses >= MISSES) continue;
      if (wanted.has(slot.call.id)) slot.misses = 0;
      else if (answer !== "nobody" || ++slot.misses >= MISSES) this.#abort(slot);
    }
  }

  #started(slots: Slot[]): object {
    return { type: "started", worker: this.#id, ids: slots.map(({ call }) => call.id) };
  }

  #relay(relay: string): string {
    return subjects.relay(this.#toolset, relay);
  }
}
