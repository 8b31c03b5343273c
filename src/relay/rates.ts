import type { Principal } from "../protocol/keys.ts";

/** The other gateways. Costs are in milliseconds of a limit's allowance. */
export interface Peers {
  spent(limit: string, cost: number): void;
  onSpentElsewhere(listener: (limit: string, cost: number) => void): void;
}

/** Each key's rates. A key may spend one period's allowance at once, and then earns it back evenly. */
export class Rates {
  readonly #peers: Peers;
  readonly #now: () => number;
  /** For each limit, when its allowance will be whole again. */
  readonly #wholeAt = new Map<string, number>();

  constructor(peers: Peers, now: () => number = () => performance.now()) {
    this.#peers = peers;
    this.#now = now;
    peers.onSpentElsewhere((limit, cost) => this.#spend(limit, cost));
  }

  /** Counts a request and returns 0, or returns the milliseconds until one would be allowed. */
  takeRequest({ name, limits }: Principal): number {
    return limits.requestsPerMinute ? this.#take(`requests ${name}`, limits.requestsPerMinute, 60_000) : 0;
  }

  /** The same for a tool call. */
  takeCall({ name, limits }: Principal): number {
    return limits.callsPerSecond ? this.#take(`calls ${name}`, limits.callsPerSecond, 1000) : 0;
  }

  #take(limit: string, count: number, period: number): number {
    const cost = period / count;
    const owed = (this.#wholeAt.get(limit) ?? 0) - this.#now();
    const wait = owed - Math.max(0, period - cost);
    if (wait > 1e-6) return wait;
    this.#spend(limit, cost);
    this.#peers.spent(limit, cost);
    return 0;
  }

  #spend(limit: string, cost: number): void {
    this.#wholeAt.set(limit, Math.max(this.#now(), this.#wholeAt.get(limit) ?? 0) + cost);
  }
}
