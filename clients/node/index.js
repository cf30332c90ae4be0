// A client of `ldp-aimd agent`: a copy of the grant that stays fresh, and lapses when it can't.

import { EventEmitter, once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { isDeepStrictEqual } from "node:util";

import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

// `npm pack` puts a copy of the contract beside this file.
const proto = ["agent.proto", "../../protos/ldp_aimd/v1/agent.proto"]
  .map((path) => fileURLToPath(new URL(path, import.meta.url)))
  .find(existsSync);
const { AgentService } = grpc.loadPackageDefinition(loadSync(proto, { defaults: true })).ldp_aimd.v1;

const RETRY_MS = 250;
const UPDATE_MS = 10_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const CHANNEL = {
  "grpc.enable_http_proxy": 0,
  "grpc.initial_reconnect_backoff_ms": RETRY_MS,
  "grpc.max_reconnect_backoff_ms": 1000,
};

/** Emits "change" with the grant whenever it differs, also when it lapses. */
export class AgentClient extends EventEmitter {
  #stub;
  #tokenFile;
  #call;
  #timer;
  #closing = new AbortController();
  #grant = {};
  #emitted = {};
  #expires = -Infinity;
  #trouble = "the agent service has not answered yet";

  /** Starts to watch at once, and keeps trying while the service is away. */
  constructor(address = "127.0.0.1:7072", { tokenFile } = {}) {
    super();
    this.#tokenFile = tokenFile;
    this.#metadata(); // a bad file shows now, in the caller
    this.#stub = new AgentService(address, grpc.credentials.createInsecure(), CHANNEL);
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
    const ended = AbortSignal.any([this.#closing.signal, ...(signal ? [signal] : [])]);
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

  /** Change the cost, or the bounds of the resources given, from the next step on. */
  async update({ cost, min = {}, max = {}, ...unknown }) {
    // The encoder would drop an unknown key, and send null as 0.
    for (const key of Object.keys(unknown)) throw new TypeError(`unknown key "${key}": use cost, min or max`);
    if (cost !== undefined && typeof cost !== "string") throw new TypeError("cost: must be a string");
    for (const [key, bounds] of Object.entries({ min, max })) {
      if (typeof bounds !== "object" || Object.values(bounds).some((bound) => typeof bound !== "number")) {
        throw new TypeError(`${key}: must give a number for each resource, as in { tokens: 100 }`);
      }
    }
    await new Promise((resolve, reject) => {
      const options = { deadline: Date.now() + UPDATE_MS };
      const done = (error) => (error ? reject(error) : resolve());
      this.#stub.update({ cost, min, max }, this.#metadata(), options, done);
    });
  }

  /** Stop watching. The agent stays in its pool. */
  close() {
    this.#hangUp();
    this.#stub.close();
    this.#closing.abort();
    this.#drop("the client is closed");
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
    const call = (this.#call = this.#stub.watchGrant({}, metadata));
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
