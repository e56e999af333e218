#!/usr/bin/env -S node --expose-gc
// The conformance suite's worker: it turns lines of input into calls of the Node library, and reports what happens.

import { Agent, request } from "node:http";
import { createInterface } from "node:readline";
import { setImmediate as immediate } from "node:timers/promises";
import {
  AbortError,
  Client,
  LostError,
  NoSocketError,
  RefusedError,
  TimedOutError,
} from "../../../../clients/node/src/index.js";

class WorkError extends Error {}

const KINDS = [
  [LostError, "lost"],
  [TimedOutError, "timeout"],
  [NoSocketError, "nosocket"],
  [RefusedError, "refused"],
  [AbortError, "cancelled"],
  [WorkError, "work"],
];

const client = new Client();
const bareAgent = new Agent({ keepAlive: true, maxSockets: 1 });
/** Gives up the running call. */
let caller;
/** Settles the running work. */
let running;
/** Takes the running hold again, and gives its tokens. */
let holdAgain;

function report(verb, fields = {}) {
  const all = { ...fields, at: process.hrtime.bigint() };
  const words = Object.entries(all).map(([name, value]) => `${name}=${[value].flat().map(encodeURIComponent)}`);
  process.stdout.write(`${verb} ${words.join(" ")}\n`);
}

function parse(line) {
  const [verb, ...words] = line.split(" ");
  const command = { verb, locks: [] };
  for (const word of words) {
    const split = word.indexOf("=");
    const name = word.slice(0, split);
    const value = decodeURIComponent(word.slice(split + 1));
    if (name === "lock") command.locks.push({ name: value });
    else if (name === "key" || name === "access") command.locks.at(-1)[name] = value;
    else if (["timeout", "grace", "count"].includes(name)) command[name] = Number(value);
    else command[name] = value;
  }
  return command;
}

function poll({ tokens, ended }) {
  let working = process.hrtime.bigint();
  report("granted", { tokens });
  for (let noted = working; !ended.aborted; noted = process.hrtime.bigint()) working = noted;
  report("ended", { reason: ended.reason.reason, working });
  report("returned");
}

async function work({ tokens, ended, stopping }, obeys) {
  report("granted", { tokens });
  const onStopping = () => report("stopping");
  const onEnded = () => {
    report("ended", { reason: ended.reason.reason });
    if (obeys) running.resolve();
  };
  stopping.addEventListener("abort", onStopping);
  ended.addEventListener("abort", onEnded);
  try {
    await new Promise((resolve, reject) => (running = { resolve, reject }));
  } finally {
    stopping.removeEventListener("abort", onStopping);
    ended.removeEventListener("abort", onEnded);
    report("returned");
  }
}

function reportFailure(error, verb = "failed") {
  const match = KINDS.find(([type]) => error instanceof type);
  if (!match) throw error;
  report(verb, { kind: match[1], reason: error.reason ?? "", detail: error.detail ?? error.message });
}

async function call({ verb, locks, timeout, grace, owner, work: manner }) {
  caller = new AbortController();
  const options = { timeout, grace, signal: caller.signal };
  const run = (grant) => (manner === "poll" ? poll(grant) : work(grant, manner !== "ignore"));
  holdAgain = () => client.hold(locks, { ...options, owner }, ({ tokens }) => tokens);
  await (verb === "hold" ? client.hold(locks, { ...options, owner }, run) : client.lead(options, run));
  report("done");
}

function bareRequest(method, path, body, expected) {
  return new Promise((resolve, reject) => {
    const options = { agent: bareAgent, socketPath: process.env.ZKLOCK_SOCKET, method, path };
    const outgoing = request(options, (response) => {
      let text = "";
      response.setEncoding("utf8");
      response.on("data", (more) => (text += more));
      response.on("end", () => (response.statusCode === expected ? resolve(text) : reject(new Error(text))));
    });
    outgoing.on("error", reject).end(body);
  });
}

async function bareHold(locks) {
  const { id } = JSON.parse(await bareRequest("POST", "/v1/holds", JSON.stringify({ locks }), 201));
  await bareRequest("DELETE", `/v1/holds/${id}`, undefined, 204);
}

async function cycle({ how, count, locks }) {
  const hold = how === "bare" ? () => bareHold(locks) : () => client.hold(locks, () => {});
  const times = [];
  while (times.length < count) {
    const start = process.hrtime.bigint();
    await hold();
    times.push(process.hrtime.bigint() - start);
  }
  report("cycled", { ns: times });
}

async function measure() {
  // What the first collection finalizes is freed only by the second.
  globalThis.gc();
  await immediate();
  globalThis.gc();
  report("measured", { heap: process.memoryUsage().heapUsed, threads: process.getActiveResourcesInfo().length });
}

const VERBS = {
  hold: (command) => call(command).catch(reportFailure),
  lead: (command) => call(command).catch(reportFailure),
  cycle: (command) => cycle(command).catch(reportFailure),
  return: () => running?.resolve(),
  throw: () => running?.reject(new WorkError("the work failed")),
  nest: () =>
    holdAgain().then(
      (tokens) => report("nested", { tokens }),
      (error) => reportFailure(error, "nested"),
    ),
  cancel: () => caller?.abort(),
  clock: () => report("clock", { wall: Math.floor(Date.now() / 1000) }),
  measure,
};

createInterface({ input: process.stdin })
  .on("line", (line) => {
    const command = parse(line);
    if (!Object.hasOwn(VERBS, command.verb)) throw new Error(`unknown command: ${line}`);
    VERBS[command.verb](command);
  })
  .on("close", () => process.exit());
report("ready");
