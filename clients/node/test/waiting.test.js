import assert from "node:assert/strict";
import { getEventListeners, once } from "node:events";
import { tmpdir } from "node:os";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, ClockMismatchError } from "../src/index.js";
import { MINUTE, TOKEN, notHeld, promise, scriptedSidecar } from "./scripted.js";

const tokenOf = (grant) => grant.token;
const neverRuns = () => assert.fail("the work ran");

test("a hold asks for all that it was given", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const options = { timeout: 0, grace: 1500.5, owner: "me", data: { é: [1] } };
  const outcome = client.hold(["a", { name: "b", key: "", access: "read" }], options, (grant) => grant.tokens);
  const locks = [{ name: "a" }, { name: "b", key: "", access: "read" }];
  const request = await next();
  assert.deepEqual(await request.body(), { locks, timeout: "0ms", grace: "1501ms", owner: "me", data: { é: [1] } });
  request.send(promise({ locks: [{ token: "9" }, { token: "3" }] }));
  assert.deepEqual(await outcome, [9n, 3n]);
});

test("a grace that is refused is an error in the sidecar's words", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const refusal = { reason: "InvalidRequest", detail: "unknown field grace" };
  for (const call of [() => client.hold("job", { grace: 1 }, neverRuns), () => client.lead({ grace: 1 }, neverRuns)]) {
    const outcome = call();
    (await next()).answer(400, refusal);
    await assert.rejects(outcome, { name: "RefusedError", ...refusal });
  }
});

for (const [status, body, name, reason] of [
  [409, { reason: "Queued", detail: "the cure" }, "TimedOutError", "Queued"],
  [409, { reason: "UpgradeRefused", detail: "the cure" }, "RefusedError", "UpgradeRefused"],
  [503, { reason: "ZooKeeperUnreachable", detail: "the cure" }, "RefusedError", "ZooKeeperUnreachable"],
  [503, { reason: "ShuttingDown", detail: "the cure" }, "NoSocketError", "SidecarGone"],
  [404, "some other server's page", "RefusedError", "UnexpectedAnswer"],
]) {
  test(`a try that is answered ${status} ${body.reason ?? "by a stranger"} is a ${name}`, async (t) => {
    const { client, next } = await scriptedSidecar(t);
    const outcome = client.hold("job", { timeout: 0 }, neverRuns);
    (await next()).answer(status, body);
    await assert.rejects(outcome, { name, reason });
  });
}

test("a promise that is nearly over starts no work, and a fresher one does", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const outcome = client.lead(tokenOf);
  const stream = await next();
  stream.send(promise({ length: MINUTE, age: MINUTE * 0.9, token: 1n }));
  await sleep(100); // Nothing outside shows that it has been read.
  stream.send(promise({ token: 2n }));
  assert.equal(await outcome, 2n);
});

for (const [what, last] of [
  ["has ended", () => notHeld("Revoked", "releasing")],
  ["is in its grace", () => promise({ state: "releasing" })],
]) {
  test(`a hold that ${what} by the time that it is read is asked for again`, async (t) => {
    const { client, next } = await scriptedSidecar(t);
    const outcome = client.hold("job", tokenOf);
    const first = await next();
    first.send(promise({ token: 1n }), last());
    await first.closed;
    (await next()).send(promise({ token: 2n }));
    assert.equal(await outcome, 2n);
  });
}

test("an event may arrive in pieces", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const outcome = client.hold("job", tokenOf);
  const stream = await next();
  for (const byte of Buffer.from(`: é\n\ndata: ${JSON.stringify(promise())}\n\n`)) stream.write(Buffer.of(byte));
  assert.equal(await outcome, TOKEN);
});

test("a sidecar whose clock is ahead is refused, and gets its promise back", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const outcome = client.hold("job", neverRuns);
  const stream = await next();
  stream.send(promise({ age: -MINUTE }));
  await assert.rejects(outcome, ClockMismatchError);
  await stream.closed;
});

test("a leader's try waits for a verdict, and fails with it", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const refused = assert.rejects(client.lead({ timeout: 0 }, neverRuns), { name: "TimedOutError", reason: "Queued" });
  const stream = await next();
  stream.send(notHeld("Joining"));
  await sleep(100); // Nothing outside shows that it has been read.
  stream.send(notHeld("Queued"));
  await refused;
});

for (const timeout of [2 ** 31, Number.MAX_VALUE, Infinity]) {
  test(`a timeout of ${timeout} ms does not overflow a timer`, async (t) => {
    const warn = t.mock.method(process, "emitWarning");
    const { client, next } = await scriptedSidecar(t);
    const outcome = client.hold("job", { timeout }, tokenOf);
    const stream = await next();
    assert.match((await stream.body()).timeout ?? "", timeout === Infinity ? /^$/ : /^\d{10,13}ms$/);
    stream.send(promise());
    assert.equal(await outcome, TOKEN);
    assert.equal(warn.mock.callCount(), 0);
  });
}

test("calls that share a signal share a listener, and all leave the queue", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const caller = new AbortController();
  const call = () => assert.rejects(client.hold("job", { signal: caller.signal }, neverRuns), { name: "AbortError" });
  const calls = Array.from({ length: 20 }, call);
  const requests = await Promise.all(calls.map(next));
  assert.equal(getEventListeners(caller.signal, "abort").length, 1);
  caller.abort();
  await Promise.all([...calls, ...requests.map((request) => request.closed), call()]);
});

test("a try reuses connections, and is not failed by one that has gone stale", async (t) => {
  const sidecar = await scriptedSidecar(t);
  const connections = [];
  sidecar.server.on("connection", (connection) => connections.push(connection));
  async function tryOnce() {
    const outcome = sidecar.client.hold("job", { timeout: 0 }, tokenOf);
    const stream = await sidecar.next();
    stream.send(promise());
    sidecar.onHandBack = (exchange) => stream.response.end(() => exchange.answer(204));
    assert.equal(await outcome, TOKEN);
  }
  for (let round = 0; round < 5; round++) await tryOnce();
  assert.equal(connections.length, 2);
  for (const connection of connections) connection.destroy();
  await tryOnce();
});

test("a missing socket is final only for a client that never reached a sidecar", async (t) => {
  const { client, next, server, socket } = await scriptedSidecar(t);
  const outcome = client.hold("job", tokenOf);
  (await next()).send(promise());
  await outcome;
  server.close().closeAllConnections();
  await once(server, "close");
  await assert.rejects(new Client({ socket }).hold("job", neverRuns), { name: "NoSocketError", reason: "NoSocket" });
  await assert.rejects(client.hold("job", { timeout: 250 }, neverRuns), { reason: "SidecarGone" });
});

test("a first call outlives a sidecar that dies while it waits, and whose socket is then removed", async (t) => {
  const { client, next, server, socket } = await scriptedSidecar(t);
  const outcome = client.hold("job", tokenOf);
  await next();
  server.close().closeAllConnections();
  await Promise.race([outcome, sleep(300)]); // Nothing outside shows that it has found no socket.
  server.listen(socket);
  (await next()).send(promise());
  assert.equal(await outcome, TOKEN);
});

test("a call that is given up before it connects does not hide that there is no socket", async (t) => {
  const { socket } = await scriptedSidecar(t);
  const client = new Client({ socket: `${socket}.absent` });
  const caller = new AbortController();
  const first = client.hold("job", { signal: caller.signal }, neverRuns);
  caller.abort();
  await assert.rejects(first, { name: "AbortError" });
  await sleep(50); // Nothing outside shows that its request has failed.
  await assert.rejects(client.hold("job", { timeout: 250 }, neverRuns), { reason: "NoSocket" });
});

test("a path that is no socket fails at once", async () => {
  for (const socket of [tmpdir(), process.execPath]) {
    await assert.rejects(new Client({ socket }).hold("job", { timeout: 250 }, neverRuns), { reason: "NoSocket" });
  }
});

test("a sidecar whose clock is too far behind is refused, and does not keep the lock for nothing", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const outcome = client.hold("job", { timeout: 0 }, neverRuns);
  const stream = await next();
  const renewals = setInterval(() => stream.send(promise({ length: MINUTE, age: MINUTE })), 10);
  t.after(() => clearInterval(renewals));
  await assert.rejects(outcome, { name: "ClockMismatchError", detail: /behind/ });
  await stream.closed;
});

test("a call leaves no listener on its signal, and the next call is still told", async (t) => {
  const { client, next } = await scriptedSidecar(t);
  const caller = new AbortController();
  const first = client.hold("job", { signal: caller.signal }, tokenOf);
  (await next()).send(promise());
  await first;
  assert.equal(getEventListeners(caller.signal, "abort").length, 0);
  const second = client.hold("job", { signal: caller.signal }, neverRuns);
  await next();
  caller.abort();
  await assert.rejects(second, { name: "AbortError" });
});
