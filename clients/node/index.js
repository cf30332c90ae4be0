// A client of `ldp-aimd agent`: permits for calls, and a copy of the grant that lapses unless it is fresh.

import { randomUUID } from "node:crypto";
import { EventEmitter, once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";

import grpc from "@grpc/grpc-js";
import { fromJSON } from "@grpc/proto-loader";
import protobuf from "protobufjs";

// The text of agent.proto is in a module, and not read from a file, so that a bundler takes it along.
import contract from "./contract.js";

const definition = fromJSON(protobuf.parse(contract).root.toJSON(), { defaults: true, enums: String, longs: Number });
const { AgentService } = grpc.loadPackageDefinition(definition).ldp_aimd.v1;

const RETRY_MS = 250;
const ANSWER_MS = 10_000;
const RENEWALS = 3; // of a permit within its `releaseAfter`, so that one may be lost
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const CHANNEL = {
  "grpc.enable_http_proxy": 0,
  "grpc.initial_reconnect_backoff_ms": RETRY_MS,
  "grpc.max_reconnect_backoff_ms": 1000,
  // A frozen service is noticed while a call waits for it.
  "grpc.keepalive_time_ms": 3000,
  "grpc.keepalive_timeout_ms": 3000,
};

// The encoder would send null as 0.
function checkNumbers(key, values) {
  if (typeof values !== "object" || !values || Object.values(values).some((value) => typeof value !== "number")) {
    throw new TypeError(`${key}: must give a number for each resource, as in { tokens: 100 }`);
  }
}

function credentials(tls) {
  if (!tls) return grpc.credentials.createInsecure();
  return grpc.credentials.createSsl(tls.ca ? readFileSync(tls.ca) : null);
}

/** A call got no permit in its time. Nothing was taken. */
export class QuotaTimeoutError extends Error {
  name = "QuotaTimeoutError";

  constructor({ message, reason, retryAfterSeconds }) {
    super(`timed out waiting for a permit: ${message}`);
    this.reason = reason.replace("WAIT_REASON_", "").toLowerCase();
    this.retryAfter = retryAfterSeconds;
  }
}

/** Emits "change" with the grant whenever it differs, also when it lapses. */
export class AgentClient extends EventEmitter {
  #stub;
  #tokenFile;
  #pool;
  #caller = randomUUID();
  #call;
  #timer;
  #closed = false;
  #waits = new Set(); // an AbortController for each wait that `close` must end
  #grant = {};
  #emitted = {};
  #expires = -Infinity;
  #trouble = "the agent service has not answered yet";

  /** Starts to watch at once, and keeps trying while the service is away. */
  constructor(address = "127.0.0.1:7072", { pool, tokenFile, tls } = {}) {
    super();
    this.#pool = pool;
    this.#tokenFile = tokenFile;
    this.#metadata(); // a bad file shows now, in the caller
    const name = tls?.serverName && { "grpc.ssl_target_name_override": tls.serverName };
    this.#stub = new AgentService(address, credentials(tls), { ...CHANNEL, ...name });
    this.#watch();
  }

  /** What may be used now, by resource. Empty until the service first answers. */
  get grant() {
    const valid = this.validFor > 0;
    return Object.fromEntries(Object.entries(this.#grant).map(([name, share]) => [name, valid ? share : 0]));
  }

  /** Seconds until the grant lapses unless it is renewed. Any step may lower it sooner. */
  get validFor() {
    return Math.max(this.#expires - performance.now(), 0) / 1000;
  }

  /** The grant, once there is some of any resource. On `signal` or `close`, rejects with why there is none. */
  async waitForGrant({ signal } = {}) {
    return this.#untilClosed(signal, (ended) => this.#waitForGrant(ended));
  }

  async #waitForGrant(ended) {
    for (;;) {
      const grant = this.grant;
      if (Object.values(grant).some((share) => share > 0)) return grant;
      try {
        await once(this, "change", { signal: ended });
      } catch (cause) {
        throw new Error(`no grant: ${this.#trouble}`, { cause });
      }
    }
  }

  /** Change the settings given, and the bounds of the resources given, from the next step on. */
  async update({ cost, weight, min = {}, max = {}, uses = {}, priority, ...unknown }) {
    // The encoder would drop an unknown key.
    for (const key of Object.keys(unknown)) throw new TypeError(`unknown key "${key}": use cost, weight, min, max, uses or priority`);
    if (cost !== undefined && typeof cost !== "string") throw new TypeError("cost: must be a string");
    if (weight !== undefined && typeof weight !== "number") throw new TypeError("weight: must be a number");
    checkNumbers("min", min);
    checkNumbers("max", max);
    checkNumbers("uses", uses);
    if (priority !== undefined && priority !== (priority | 0)) throw new TypeError("priority: must be a whole number");
    await this.#ask("update", { cost, weight, min, max, uses, priority, pool: this.#pool });
  }

  /** In a quota pool: a permit, once all the amounts can be taken. A call that fails or is aborted takes nothing. */
  async acquire(amounts, { timeout = Infinity, priority = 0, releaseAfter, signal } = {}) {
    checkNumbers("amounts", amounts);
    checkNumbers("timeout and priority", { timeout, priority });
    if (releaseAfter !== undefined) checkNumbers("releaseAfter", { releaseAfter });
    const call = { amounts, priority, caller: this.#caller, pool: this.#pool, releaseAfterSeconds: releaseAfter };
    return this.#untilClosed(signal, (ended) => this.#acquire(call, performance.now() + 1000 * timeout, ended));
  }

  async #acquire(call, end, ended) {
    for (;;) {
      const left = Math.max(end - performance.now(), 0);
      const request = { ...call, ...(left < Infinity && { timeoutSeconds: left / 1000 }) };
      let response;
      try {
        response = await this.#ask("acquire", request, left, ended);
      } catch (error) {
        ended.throwIfAborted();
        if (![grpc.status.UNAVAILABLE, grpc.status.DEADLINE_EXCEEDED].includes(error.code)) throw error;
        response = { message: error.message, reason: "NO_AGGREGATOR", retryAfterSeconds: 1 };
        if (performance.now() + RETRY_MS < end) {
          await sleep(RETRY_MS, undefined, { signal: ended });
          continue;
        }
      }
      if (!response.permit) throw new QuotaTimeoutError(response);
      return this.#permit(call.amounts, response);
    }
  }

  #permit(asked, { permit, holdsSlots, amounts, releaseAfterSeconds }) {
    const slots = { held: holdsSlots };
    if (holdsSlots) slots.renewals = this.#keepRenewing(permit, new WeakRef(slots), releaseAfterSeconds);
    const settle = async (used) => {
      checkNumbers("amounts", used);
      await this.#ask("settle", { permit, amounts: used });
      clearInterval(slots.renewals);
      slots.held = false;
    };
    const release = async () => {
      clearInterval(slots.renewals); // so that the slots come back even if this fails
      if (slots.held) await this.#ask("release", { permit });
      slots.held = false;
    };
    return { amounts: { ...asked, ...amounts }, settle, release, ...(Symbol.asyncDispose && { [Symbol.asyncDispose]: release }) };
  }

  // The reference is weak, so that a permit which the program has dropped does not keep its slots for ever.
  #keepRenewing(permit, slots, seconds) {
    const renew = async () => {
      if (this.#closed || !slots.deref()) return clearInterval(timer);
      try {
        await this.#ask("renew", { permit });
      } catch (error) {
        if (error.code === grpc.status.NOT_FOUND) clearInterval(timer);
      }
    };
    const timer = setInterval(renew, Math.min((1000 * seconds) / RENEWALS, LONGEST_TIMER_MS));
    return timer.unref();
  }

  /** A permit if the pool can grant the call at once, or else null. */
  async tryAcquire(amounts) {
    try {
      return await this.acquire(amounts, { timeout: 0 });
    } catch (error) {
      if (error instanceof QuotaTimeoutError) return null;
      throw error;
    }
  }

  /** The vendor said 429. The whole pool pauses for so many seconds, slows down, and recovers. */
  async throttled(retryAfter = 0) {
    checkNumbers("retryAfter", { retryAfter });
    await this.#ask("throttled", { retryAfterSeconds: retryAfter, pool: this.#pool });
  }

  /** Stop watching. The agent stays in its pool. */
  close() {
    this.#hangUp();
    this.#stub.close();
    this.#closed = true;
    for (const wait of this.#waits) wait.abort();
    this.#drop("the client is closed");
  }

  // AbortSignal.any would leave an entry in a long-lived signal for each call.
  async #untilClosed(signal, work) {
    const wait = new AbortController();
    const abort = () => wait.abort(signal?.reason);
    if (this.#closed || signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    this.#waits.add(wait);
    try {
      return await work(wait.signal);
    } finally {
      this.#waits.delete(wait);
      signal?.removeEventListener("abort", abort);
    }
  }

  #ask(method, request, waitMs = 0, signal = undefined) {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const cancel = () => call.cancel();
      const options = { deadline: Date.now() + waitMs + ANSWER_MS };
      const call = this.#stub[method](request, this.#metadata(), options, (error, response) => {
        signal?.removeEventListener("abort", cancel);
        return error ? reject(error) : resolve(response);
      });
      signal?.addEventListener("abort", cancel);
    });
  }

  #watch() {
    this.#hangUp();
    let metadata;
    try {
      metadata = this.#metadata();
    } catch (error) {
      return this.#retry(error.message);
    }
    const began = performance.now();
    const call = (this.#call = this.#stub.watchGrant({ pool: this.#pool }, metadata));
    call.on("data", (response) => call === this.#call && this.#receive(response, began));
    call.on("error", (error) => call === this.#call && this.#retry(error.message));
    call.on("end", () => call === this.#call && this.#retry("the agent service ended the watch"));
  }

  #receive({ grant, validForSeconds, connected, elapsedSeconds }, began) {
    const now = performance.now();
    const validFor = validForSeconds * 1000;
    const made = Math.min(began + elapsedSeconds * 1000, now);
    this.#grant = grant;
    this.#expires = made + validFor;
    this.#trouble = connected ? "the pool has given none so far" : "the agent can't reach its aggregator";
    // A stale response means a backlog or clocks that drift apart, and a new call is rid of both.
    if (validFor > 0 && now - made > validFor / 2) this.#watch();
    this.#awaitLapse();
    this.#announce();
  }

  #awaitLapse() {
    clearTimeout(this.#timer);
    const left = this.#expires - performance.now();
    if (!this.#call || left <= 0) return;
    this.#timer = setTimeout(
      () => (this.validFor > 0 ? this.#awaitLapse() : this.#retry("the agent has not renewed it")),
      Math.min(left, LONGEST_TIMER_MS),
    );
  }

  #retry(trouble) {
    this.#hangUp();
    this.#timer = setTimeout(() => this.#watch(), RETRY_MS);
    this.#drop(trouble);
  }

  #hangUp() {
    clearTimeout(this.#timer);
    const call = this.#call;
    this.#call = undefined;
    call?.cancel();
  }

  // Without a watch we would not hear of a fall.
  #drop(trouble) {
    this.#trouble = trouble;
    this.#expires = -Infinity;
    this.#announce();
  }

  #announce() {
    const grant = this.grant;
    if (isDeepStrictEqual(grant, this.#emitted)) return;
    this.#emitted = grant;
    this.emit("change", { ...grant });
  }

  #metadata() {
    const metadata = new grpc.Metadata();
    if (this.#tokenFile) {
      const [token] = readFileSync(this.#tokenFile, "utf8").trim().split(/[\r\n]/);
      // Checked here because gRPC's own error would quote it.
      if (!/^[!-~]+$/.test(token.trim())) throw new Error(`${this.#tokenFile}: the first line is not a token`);
      metadata.set("authorization", `Bearer ${token.trim()}`);
    }
    return metadata;
  }
}
