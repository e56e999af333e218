#!/usr/bin/env node
// Takes one key of a lock, works in steps while it is held, and releases it.
// Usage: hold.mjs LOCK KEY STEPS
import http from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const socketPath = process.env.ZKLOCK_SOCKET ?? "/run/zklock/zklock.sock";

async function call(method, path, body, timeoutMs = 2000) {
  const response = await new Promise((resolve, reject) => {
    const options = { socketPath, method, path, signal: AbortSignal.timeout(timeoutMs) };
    http.request(options, resolve).on("error", reject).end(JSON.stringify(body));
  });
  const answer = JSON.parse((await text(response)) || "null");
  if (response.statusCode >= 300) throw new Error(`${answer.reason}: ${answer.detail}`);
  return answer;
}

// Your work goes here. It does nothing after `deadline`, and passes the token to whatever it changes.
// A token is too large for a Number: keep it as a string, and compare tokens as BigInts.
async function work(token, step, deadline) {
  await sleep(100);
  if (performance.now() >= deadline) throw new Error("the promise ran out");
  console.log(`token ${token} step ${step}`);
}

async function main(name, key, steps) {
  if (!Number.isInteger(Number(steps))) throw new Error("usage: hold.mjs LOCK KEY STEPS");
  const hold = await call("POST", "/v1/holds", { locks: [{ name, key }], timeout: "1m", ttl: "15s" }, 70_000);
  const path = `/v1/holds/${hold.id}`;
  try {
    for (let step = 1; step <= Number(steps); step++) {
      // A promise counts from before the request, since the answer may have been slow.
      const asked = performance.now();
      const { validForMs } = await call("PUT", path);
      await work(hold.locks[0].token, step, asked + validForMs);
    }
  } finally {
    // If this fails, the hold has ended already or will with its ttl.
    await call("DELETE", path).catch(() => {});
  }
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
