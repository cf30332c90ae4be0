// A member of a supply or a load, written from docs/protocol.md alone. It shares in proportion to a weight.
//
//   npm install @grpc/grpc-js @grpc/proto-loader
//   node member.mjs path/to/aggregator.proto 127.0.0.1:7070 POOL NAME WEIGHT
//
// It prints its grant after each message, as a line of JSON, and leaves on Ctrl-C.

import { randomUUID } from "node:crypto";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [proto, address, pool, name, weight] = process.argv.slice(2);
const options = { enums: String, longs: Number, defaults: true, oneofs: true };
const { AggregatorService } = grpc.loadPackageDefinition(protoLoader.loadSync(proto, options)).ldp_aimd.v1;
const understands = ["FEATURE_PERIOD", "FEATURE_ZERO", "FEATURE_FLOORS", "FEATURE_HANDOVER"];
const REFUSALS = ["INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "PERMISSION_DENIED", "UNAUTHENTICATED", "FAILED_PRECONDITION"];
const session = randomUUID();
const now = () => performance.now() / 1000;

// One step of the adaptive rule's search, on one resource's six numbers.
function advance([price, unit, step, run, patience, credit], bit, supply) {
  const way = bit === supply ? 1 : -1;
  run *= way;
  if (run < 0) {
    if (Math.abs(price) === 1e100) [price, step, run] = [Math.min(4 * unit, 1e100), 1, -1];
    patience = Math.min(1 - 2 * run, 25);
    step = Math.max(step / 2, bit ? 4.045e-5 : 2.5e-5);
    if (step < 0.25) unit = Math.max(0.75 * unit + Math.abs(price) / 16, 1e-100);
    run = 0;
  }
  if (run >= patience) step = Math.min(step * 1.5, 64);
  if (supply && price === 0) step = Math.min(step, 1);
  run = Math.min(run + 1, 25) * way;
  credit = Math.min(credit + 0.004, 0.25);
  let factor = 1 + step / 8;
  for (let times = 0; times < 3; times++) factor *= factor;
  let raised = price * way;
  if (raised >= 0) {
    raised = (raised + unit) * factor - unit;
  } else {
    const size = (unit - raised) / factor;
    raised = size >= unit ? unit - size : unit * (unit / size) - unit;
  }
  price = Math.min(raised, 1e100) * way;
  return [supply && price <= 0 ? 0 : price, unit, step, run, patience, credit];
}

// One resource of the pool, as this member has it.
class Share {
  demand = 0;
  grant = 0;
  average = 0;
  events = 1;
  earlier = []; // grants that have since risen, each with the time until which it still applies

  constructor(capacity) {
    this.capacity = capacity; // the lowest heard of since the last state
  }

  // The capacity has fallen, and there are no factors to go by.
  missedCut(capacity, hasFloors) {
    if (capacity < this.capacity) this.grant *= hasFloors ? 0 : capacity / this.capacity;
  }

  raise(handover) {
    if (handover && this.demand > this.grant) this.earlier.push([this.grant, now() + 1.025 * handover]);
    this.grant = this.demand;
  }

  // What is used may rise only at a step.
  stepped() {
    this.earlier = this.earlier.filter(([, until]) => now() < until);
  }

  restartHandover(handover) {
    if (handover) this.earlier.push([this.usable(), now() + 1.025 * handover]);
  }

  usable() {
    return Math.min(this.grant, ...this.earlier.map(([grant]) => grant));
  }

  // The cost is -weight * log(x) in a supply, and x^2 / (2 * weight) in a load.
  meet(price, supply) {
    this.demand = supply ? weight / price : Math.max(weight * price, 0);
  }

  followPaper(bit, [alpha, beta, gamma], supply) {
    if (!bit) return void (this.demand += alpha);
    this.average += (this.demand - this.average) / ++this.events;
    const marginal = supply ? weight / this.average : this.average / weight;
    const lambda = this.average ? Math.min(1, (gamma * marginal) / this.average) : 1;
    this.demand *= lambda * beta + 1 - lambda;
  }
}

class Member {
  state = null;
  shares = [];
  expires = -Infinity;

  connect() {
    const client = new AggregatorService(address, grpc.credentials.createInsecure(), { "grpc.use_local_subchannel_pool": 1 });
    const stream = (this.stream = client.participate());
    const silence = (seconds) => setTimeout(() => stream.cancel(), seconds * 1000);
    let watchdog = silence(10);
    stream.on("data", (response) => {
      if (this.leaving || !response.message) return;
      this.expire();
      this[response.message](response[response.message]);
      if (response.message !== "cut") {
        clearTimeout(watchdog);
        watchdog = silence(0.55 * this.state.leaseSeconds);
        this.report();
      }
      this.print();
    });
    stream.on("error", () => {}); // the status follows
    stream.on("status", ({ code, details }) => {
      clearTimeout(watchdog);
      client.close();
      if (this.leaving) process.exit(0);
      if (REFUSALS.includes(grpc.status[code])) throw new Error(details);
      setTimeout(() => this.connect(), 200);
    });
    stream.write({ hello: { pool, name, session, understands, memory: this.state } });
  }

  welcome({ state, maxShare }) {
    const terms = (each) => `${each?.kind} ${each?.rule} ${each?.resources}`;
    if (terms(state) !== terms(this.state)) {
      [this.state, this.shares] = [state, state.capacity.map((capacity) => new Share(capacity))];
    }
    this.maxShare = maxShare;
    this.adopt(state);
    for (const share of this.shares) share.restartHandover(state.handoverSeconds);
  }

  answer({ bits, state }) {
    if (state) this.adopt(state);
    const { kind, rule, signal, constants, leaseSeconds, handoverSeconds } = this.state;
    const [m, supply] = [this.shares.length, kind === "KIND_SUPPLY"];
    const width = Math.ceil(m / 8);
    this.expires = this.sentAt + leaseSeconds;
    if (!bits.length) return;
    this.shares.forEach((share, j) => {
      let bit;
      for (let at = 0; at < bits.length; at += width) {
        bit = Boolean((bits[at + (j >> 3)] >> (j & 7)) & 1);
        if (!state && signal.length) signal.splice(6 * j, 6, ...advance(signal.slice(6 * j, 6 * j + 6), bit, supply));
      }
      share.stepped();
      if (!bit) share.raise(handoverSeconds);
      if (rule === "RULE_PAPER") share.followPaper(bit, [0, 1, 2].map((k) => constants[k * m + j]), supply);
      else share.meet(signal[6 * j], supply);
    });
  }

  cut({ capacity, above, restartsHandover }) {
    this.shares.forEach((share, j) => {
      if (above.length) share.grant *= above[j];
      else share.missedCut(capacity[j], this.state.minimum[j] || this.state.reserved[j]);
      share.capacity = Math.min(share.capacity, capacity[j]);
      if (restartsHandover) share.restartHandover(this.state.handoverSeconds);
    });
  }

  adopt(state) {
    this.shares.forEach((share, j) => {
      share.missedCut(state.capacity[j], this.state.minimum[j] || state.minimum[j] || state.reserved[j]);
      share.capacity = state.capacity[j];
    });
    this.state = state;
  }

  report() {
    this.shares.forEach((share, j) => {
      share.demand = Math.min(share.demand, this.state.capacity[j] * Math.min(this.maxShare, 1));
      share.grant = Math.min(share.grant, share.demand);
    });
    this.sentAt = now();
    this.stream.write({ report: { demand: this.shares.map((share) => share.demand) } });
  }

  expire() {
    if (now() >= this.expires) for (const share of this.shares) share.grant = 0;
  }

  // A program would call this before each use of its grant.
  grant() {
    this.expire();
    return Object.fromEntries(this.shares.map((share, j) => [this.state.resources[j], share.usable()]));
  }

  print() {
    const average = this.shares.map((share) => share.average);
    console.log(JSON.stringify({ grant: this.grant(), signal: this.state.signal, average }));
  }

  leave() {
    [this.leaving, this.expires] = [true, -Infinity];
    this.stream.end({ leave: {} });
    setTimeout(() => process.exit(0), 2000);
  }
}

const member = new Member();
member.connect();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => member.leave());
