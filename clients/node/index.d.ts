/// <reference lib="esnext.disposable" />
import { EventEmitter } from "node:events";

/** A number for each resource. */
export type Amounts = Record<string, number>;

/** The right to make one call. One that is never settled took its `amounts`. */
export interface Permit {
  readonly amounts: Amounts;
  /** Say what the call really took, less or more. A resource that is left out took what was reserved. */
  settle(amounts: Amounts): Promise<void>;
  /** Give back the slots of `in_flight` resources. `settle` and `await using` do so too. */
  release(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/** A call got no permit in its time. Nothing was taken. */
export class QuotaTimeoutError extends Error {
  readonly reason: "own_max" | "pool_full" | "throttled" | "no_aggregator" | "exhausted" | "too_large";
  /** In seconds. */
  readonly retryAfter: number;
}

/** A client of `ldp-aimd agent`. Times are in seconds. */
export class AgentClient extends EventEmitter {
  /** `tokenFile` and `tls.ca` are paths, and `pool` chooses one of several. Without `ca`, the system's authorities are trusted. */
  constructor(address?: string, options?: { pool?: string; tokenFile?: string; tls?: { ca?: string; serverName?: string } });
  /** What may be used now. Empty until the service first answers. */
  readonly grant: Amounts;
  /** How long until the grant lapses unless it is renewed. */
  readonly validFor: number;
  waitForGrant(options?: { signal?: AbortSignal }): Promise<Amounts>;
  update(change: { cost?: string; weight?: number; min?: Amounts; max?: Amounts; uses?: Amounts; priority?: number }): Promise<void>;
  /** Rejects with a `QuotaTimeoutError` after `timeout`. A higher `priority` goes first.
   * A permit keeps its slots while it lives. They are taken back within `releaseAfter` once it is collected, or the program dies. */
  acquire(amounts: Amounts, options?: { timeout?: number; priority?: number; releaseAfter?: number; signal?: AbortSignal }): Promise<Permit>;
  tryAcquire(amounts: Amounts): Promise<Permit | null>;
  /** The vendor said 429. */
  throttled(retryAfter?: number): Promise<void>;
  close(): void;
  on(event: "change", listener: (grant: Amounts) => void): this;
}
