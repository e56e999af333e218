import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { AbortError, LostError, StoppingError } from "../src/index.js";
import { MINUTE, TOKEN, blockEventLoop, notHeld, promise, reasonOf, scriptedSidecar, working } from "./scripted.js";

const GRACE = { state: "releasing", reason: "Revoked", message: "the cure" };

/** Leaves the grant a promise that is over after `length`. The start of a grace shows that it has been read. */
async function shorten({ stream, grant }, length) {
  stream.send(promise({ length, ...GRACE }));
  await reasonOf(grant.stopping);
}

test("a hold gives an exact token, returns the work's result, and then ends the grant", async (t) => {
  const { sidecar, stream, grant, finish, outcome } = await working(t);
  assert.deepEqual([grant.token, grant.tokens], [TOKEN, [TOKEN]]);
  grant.check();
  finish("result");
  assert.equal(await outcome, "result");
  assert.deepEqual(sidecar.handBacks, ["DELETE /v1/holds/1f"]);
  assert.throws(grant.check, { name: "LostError", reason: "Released" });
  await stream.closed;
});

test("the signals and the call share one typed error", async (t) => {
  const { stream, grant, finish, outcome } = await working(t);
  stream.send(notHeld("Revoked", "releasing"));
  const error = await reasonOf(grant.ended);
  assert.ok(error instanceof LostError);
  assert.deepEqual([error.reason, error.detail], ["Revoked", "the cure"]);
  assert.equal(grant.stopping.reason, error);
  finish();
  assert.equal(await outcome.catch((thrown) => thrown), error);
});

test("the work's own error passes through a loss, but Node's wrapper of the loss does not", async (t) => {
  const own = await working(t);
  own.stream.send(notHeld("Revoked"));
  await reasonOf(own.grant.ended);
  own.fail("not even an Error");
  assert.equal(await own.outcome.catch((thrown) => thrown), "not even an Error");

  const wrapped = await working(t);
  wrapped.finish(sleep(MINUTE, undefined, { signal: wrapped.grant.ended }));
  wrapped.stream.send(notHeld("Revoked"));
  await assert.rejects(wrapped.outcome, LostError);
});

for (const [what, strike, reason] of [
  ["a broken stream", (stream) => stream.connection.destroy(), "SidecarGone"],
  ["a malformed event", (stream) => stream.write('data: {"held":true}\n\n'), "SidecarGone"],
  ["a new token", (stream) => stream.send(promise({ token: 1n })), "StaleToken"],
  ["a loss that a promise follows", (stream) => stream.send(notHeld("LeaseLapsed"), promise()), "LeaseLapsed"],
]) {
  test(`${what} ends a leader's grant, with no step-down`, async (t) => {
    const { sidecar, stream, grant, finish, outcome } = await working(t, "lead");
    strike(stream);
    await reasonOf(grant.ended);
    finish();
    await assert.rejects(outcome, { name: "LostError", reason });
    assert.deepEqual(sidecar.handBacks, []);
  });
}

test("the timer fires with a fifth of the promise left, which a shorter one with the same end does not delay", async (t) => {
  const { stream, grant, finish, outcome } = await working(t);
  const long = promise({ length: 10 * MINUTE, age: 8 * MINUTE - 300, ...GRACE });
  stream.send(long, { ...long, validForMs: 2 * MINUTE + 300 });
  assert.ok((await reasonOf(grant.stopping)) instanceof StoppingError);
  // A fifth of the second promise would be left only after a minute and a half.
  const patience = AbortSignal.timeout(MINUTE / 2);
  await reasonOf(AbortSignal.any([grant.ended, patience]));
  assert.equal(patience.aborted, false);
  finish();
  await assert.rejects(outcome, { reason: "PromiseExpired", detail: /grace.*Revoked/ });
});

for (const [what, more, fields, options, goesOn] of [
  ["the same end", 0, {}, {}, true],
  ["the same end in a long grace", 0, GRACE, { grace: 60 * MINUTE }, true],
  ["an earlier end", -1, {}, {}, false],
]) {
  test(`a shorter promise with ${what} ${goesOn ? "puts" : "does not put"} off the stop`, async (t) => {
    const { stream, grant, finish, outcome } = await working(t, "hold", options);
    const long = promise({ length: 10 * MINUTE, age: 8 * MINUTE - 300, ...fields });
    stream.send(long, { ...long, validForMs: 2 * MINUTE + 300, validUntilBootMs: long.validUntilBootMs + more });
    await sleep(600);
    assert.equal(grant.ended.aborted, !goesOn);
    finish();
    await outcome.catch(() => {});
  });
}

test("a hold joins its owner's grace, and is stopping from the start", async (t) => {
  const sidecar = await scriptedSidecar(t);
  const outcome = sidecar.client.hold("job", { owner: "me" }, ({ stopping }) => stopping.reason);
  (await sidecar.next()).send(promise(GRACE));
  assert.ok((await outcome) instanceof StoppingError);
});

test("each reading of a signal sees what a blocked event loop keeps from the timer", async (t) => {
  const expired = { name: "LostError", reason: "PromiseExpired" };
  const readings = [
    ({ check }) => assert.throws(check, expired),
    ({ ended }) => assert.equal(ended.aborted, true),
    ({ ended }) => assert.ok(ended.reason instanceof LostError),
    ({ ended }) => assert.throws(() => ended.throwIfAborted(), expired),
    ({ ended }) => assert.equal(AbortSignal.any([ended]).aborted, true),
    ({ stopping }) => assert.equal(stopping.aborted, true),
  ];
  const calls = await Promise.all(readings.map(() => working(t)));
  for (const { stream } of calls) stream.send(promise({ length: 1000 }));
  await sleep(100);
  blockEventLoop(1000);
  readings.forEach((read, index) => read(calls[index].grant));
  for (const call of calls) {
    call.finish();
    await assert.rejects(call.outcome, expired);
  }
});

test("work that blocks past its promise and then returns has lost", async (t) => {
  const call = await working(t);
  await shorten(call, 1000);
  blockEventLoop(1000);
  call.finish();
  await assert.rejects(call.outcome, { name: "LostError", reason: "PromiseExpired" });
});

for (const returnsAtOnce of [false, true]) {
  test(`a renewal that lay unread saves work that ${returnsAtOnce ? "returns" : "goes on"}`, async (t) => {
    const call = await working(t);
    await shorten(call, 1000);
    call.stream.send(promise({ length: 1001, ...GRACE }), promise(GRACE));
    blockEventLoop(1000);
    if (!returnsAtOnce) await sleep(300); // The timer is due before this one.
    call.finish("result");
    assert.equal(await call.outcome, "result");
  });
}

test("a caller that gives up tells the work, and steps down after it and before closing", async (t) => {
  const caller = new AbortController();
  const { sidecar, stream, grant, finish, outcome } = await working(t, "lead", { signal: caller.signal });
  caller.abort("enough");
  assert.ok(grant.ended.reason instanceof AbortError);
  let openAtStepDown;
  sidecar.onHandBack = (exchange) => {
    openAtStepDown = !stream.connection.destroyed;
    exchange.answer(200);
  };
  finish();
  await assert.rejects(outcome, { name: "AbortError", cause: "enough" });
  assert.deepEqual([sidecar.handBacks, openAtStepDown], [["POST /v1/locks/job/step-down"], true]);
});

test("a hand-back that is never answered is no error", async (t) => {
  const { sidecar, stream, finish, outcome } = await working(t);
  sidecar.onHandBack = () => {};
  finish("result");
  assert.equal(await outcome, "result");
  await stream.closed;
});
