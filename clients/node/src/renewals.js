// What the sidecar's events, and its silence, mean for work that runs.

/** @import { GrantState } from "./grant.js" */
/** @import { EventStream, LockEvent } from "./stream.js" */

import { setImmediate as immediate } from "node:timers/promises";
import { stopTime, timeUntil } from "./clock.js";
import { LostError, StoppingError } from "./errors.js";
import { explain } from "./stream.js";
import { startTimer } from "./timer.js";

/** How long after the start of a grace the sidecar may make the event that tells of it. */
const GRACE_DOUBT_MS = 1000;

export class Renewals {
  #stream;
  #grant;
  /** The latest promise. */
  #promise;
  #stopAt;
  #stopTimer;
  #grace;
  /** The earliest that a planned stop's grace can end. */
  #graceEnds = Infinity;
  /** Whether the sidecar has ended the grant, or has gone. */
  #over = false;

  /**
   * @param {EventStream} stream
   * @param {LockEvent} promise The stream's latest event.
   * @param {GrantState} grant
   * @param {number} [grace] What the call asked for.
   */
  constructor(stream, promise, grant, grace = 0) {
    this.#stream = stream;
    this.#grant = grant;
    this.#promise = promise;
    this.#stopAt = stopTime(promise);
    this.#stopTimer = this.#startTimer();
    // A hold that joins its owner's grace does not know how much of that is left.
    this.#grace = promise.state === "releasing" ? 0 : grace;
    stream.onChange = () => this.#update();
    if (promise.state === "releasing") grant.beginStop(new StoppingError(...explain(promise)));
  }

  /** Whether the sidecar would keep the grant if it were left alone. The work may have been told to stop even so. */
  get stands() {
    return !this.#over && this.#promise.state === "held" && this.#timeLeft() > 0;
  }

  check() {
    if (this.#timeLeft() > 0) return;
    const detail =
      this.#promise.state === "releasing"
        ? `the grace of a planned stop ran out, or was not renewed in time: ${explain(this.#promise).join(": ")}`
        : "the promise was not renewed in time: look for a blocked event loop, a stalled sidecar or a slow ZooKeeper";
    this.#grant.end(new LostError("PromiseExpired", detail));
  }

  async catchUp() {
    if (this.#timeLeft() > 0) return;
    // Wherever the event loop stands now, it reads its sockets between two immediates.
    await immediate();
    await immediate();
    this.check();
  }

  stop() {
    this.#stream.onChange = undefined;
    this.#stopTimer();
  }

  #timeLeft() {
    return timeUntil(this.#stopAt);
  }

  #startTimer() {
    return startTimer(
      () => this.#timeLeft(),
      () => this.check(),
    );
  }

  #update() {
    if (this.#over) return;
    const event = this.#stream.latest;
    if (!this.#stream.open || event === undefined) {
      this.#lose("SidecarGone", "the connection to the sidecar broke: see its log for why it stopped");
    } else if (!event.held) {
      this.#lose(...explain(event));
    } else if (event.token !== this.#promise.token) {
      this.#lose("StaleToken", "the lock was granted anew, so this grant has ended: lead again");
    } else {
      this.#renew(event);
    }
  }

  /**
   * A promise that is over already ends nothing here, since a fresher one may lie unread behind it. The timer decides.
   * @param {LockEvent} promise
   */
  #renew(promise) {
    const before = this.#promise;
    const end = promise.validUntilBootMs;
    if (promise.state === "releasing") {
      this.#graceEnds = Math.min(this.#graceEnds, end - promise.validForMs + this.#grace - GRACE_DOUBT_MS);
    }
    // An end that is promised again has a smaller fifth, and so puts the stop off. That is right while a lease runs down
    // to a lowered timeout, since renewals follow. None follows the end of a grace, so there the work keeps its margin.
    const mayPutOff = end > before.validUntilBootMs || (end === before.validUntilBootMs && end < this.#graceEnds);
    const stopAt = Math.min(stopTime(promise), mayPutOff ? Infinity : this.#stopAt);
    const sooner = stopAt < this.#stopAt;
    this.#promise = promise;
    this.#stopAt = stopAt;
    if (sooner) {
      this.#stopTimer();
      this.#stopTimer = this.#startTimer();
    }
    if (promise.state === "releasing" && before.state !== "releasing") {
      this.#grant.beginStop(new StoppingError(...explain(promise)));
    }
  }

  /**
   * @param {string} reason
   * @param {string} detail
   */
  #lose(reason, detail) {
    this.#over = true;
    this.#grant.end(new LostError(reason, detail));
  }
}
