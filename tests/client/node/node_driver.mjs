// Evaluates each line of its input with `client` in scope, and prints the outcome as a line of JSON.
import { existsSync } from "node:fs";
import { createInterface } from "node:readline";

const [module, address, tokenFile] = process.argv.slice(2);
const { AgentClient } = await import(module);
const client = new AgentClient(address, { tokenFile });
const changes = [];
client.on("change", (grant) => changes.push(grant));

function blockUntilExists(file) {
  while (!existsSync(file)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
}

for await (const line of createInterface({ input: process.stdin })) {
  try {
    console.log(JSON.stringify((await eval(line)) ?? null));
  } catch (error) {
    console.log(JSON.stringify({ error: error.message }));
  }
}
client.close();
