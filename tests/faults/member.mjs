// A member of a quota pool, written from queue.proto alone. It makes calls until its input ends, and then leaves.
// It prints a line for each call. Usage: node member.mjs PACKAGE PROTOS ADDRESS,ADDRESS

import { randomUUID } from "node:crypto";
import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";

const [packageFile, protos, addressList] = process.argv.slice(2);
const require = createRequire(packageFile);
const grpc = require("@grpc/grpc-js");
const options = { includeDirs: [protos], longs: Number, defaults: true, oneofs: true };
const definition = require("@grpc/proto-loader").loadSync("ldp_aimd/v1/queue.proto", options);
const { QueueService } = grpc.loadPackageDefinition(definition).ldp_aimd.v1;

const addresses = addressList.split(",");
const session = randomUUID();
const needs = (amounts) => [{ seat: 1, amounts }];
const RESERVED = needs({ tokens: 10, slots: 1, usd: 1 });

const waiting = new Set(); // the calls that have no grant yet
const running = new Set(); // ids
const uncounted = new Map(); // settlements, by sequence
const everGranted = new Set();
let lastId = 0;
let lastSequence = 0;
let standing = null;
let stream = null; // once the aggregator has been told what runs

function ask(call) {
  call.id = ++lastId;
  stream?.write({ items: [{ ask: { id: call.id, needs: RESERVED } }] });
}

function granted({ id }) {
  if (everGranted.has(id)) throw new Error(`the ask ${id} was granted twice`);
  everGranted.add(id);
  const call = [...waiting].find((each) => each.id === id);
  waiting.delete(call);
  running.add(id);
  call.resolve(id);
}

async function makeCall() {
  const id = await new Promise((resolve) => {
    const call = { resolve };
    waiting.add(call);
    ask(call);
  });
  const grantedAt = performance.now();
  await sleep(100 * Math.random());
  const ageSeconds = (performance.now() - grantedAt) / 1000;
  const used = needs({ usd: 0.25, fee: 1 });
  const settle = { sequence: ++lastSequence, id, reserved: RESERVED, used, ageSeconds };
  running.delete(id);
  uncounted.set(settle.sequence, settle);
  stream?.write({ items: [{ settle }] });
  console.log(id);
}

// Runs one stream until it ends or falls silent.
function converse(address) {
  const client = new QueueService(address, grpc.credentials.createInsecure(), {
    "grpc.enable_http_proxy": 0,
    "grpc.use_local_subchannel_pool": 1,
  });
  const call = client.queue();
  let silence = null;
  const ping = (...items) => {
    call.write({ items: [...items, { ping: { hurry: process.stdin.readableEnded } }] });
    silence ??= setTimeout(() => call.cancel(), 1500);
  };
  const pings = setInterval(() => stream && ping(), 500);
  const join = { seat: 1, pool: "calls", name: "node", team: "all", returning: standing !== null };
  if (standing && performance.now() < standing.at + 1000 * standing.leaseSeconds) {
    Object.assign(join, { census: standing.census, censusVersion: standing.censusVersion });
  }
  ping({ session }, { join });
  call.on("data", ({ items }) => {
    clearTimeout(silence);
    silence = null;
    for (const item of items) {
      if (item.item === "grant") granted(item.grant);
      if (item.item === "standing") standing = { ...item.standing, at: performance.now() };
      if (item.item === "counted") item.counted.sequences.forEach((each) => uncounted.delete(each));
      if (item.item === "refusal" || item.item === "unseated") throw new Error(item[item.item].message);
      if (item.item === "pong" && stream === null) {
        const listed = [...running].map((id) => ({ running: { id, needs: RESERVED } }));
        ping(...listed, ...[...uncounted.values()].map((settle) => ({ settle })));
        stream = call;
        waiting.forEach(ask);
      }
    }
  });
  return new Promise((resolve) => {
    call.on("error", () => {});
    call.on("status", () => {
      stream = null;
      call.removeAllListeners("data");
      clearInterval(pings);
      clearTimeout(silence);
      client.close();
      resolve();
    });
  });
}

async function stayConnected() {
  for (let attempt = 0; ; attempt++) {
    await converse(addresses[attempt % addresses.length]);
    await sleep(100);
  }
}

async function caller() {
  while (!process.stdin.readableEnded) await makeCall();
}

process.stdin.resume();
stayConnected();
await Promise.all([caller(), caller(), caller()]);
while (uncounted.size || stream === null) await sleep(10);
stream.on("status", () => process.exit(0));
stream.end({ items: [{ leave: 1 }] });
