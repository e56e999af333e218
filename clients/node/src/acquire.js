// Waits for a grant, through restarts of the sidecar.

/** @import { HoldOptions, Lock } from "../types/index.js" */
/** @import { EventStream, LockEvent } from "./stream.js" */
/** @import { Request, Transport } from "./transport.js" */

import { throwIfCancelled } from "./cancel.js";
import { checkClockIsNotBehind, checkClocksAgree, stopTime, timeUntil } from "./clock.js";
import { NoSocketError, NotDeclaredError, RefusedError, TimedOutError } from "./errors.js";
import { explain } from "./stream.js";
import { Wait } from "./wait.js";
import { isHeldByWrapper } from "./wrapper.js";

/** The reasons of a sidecar that has yet to find out who is in the way, if anyone. */
const UNDECIDED = ["Connecting", "Joining", "NotAttached"];
/** A century, which is well within what the sidecar can parse. */
const LONGEST_DURATION_MS = 100 * 365 * 86_400_000;

/**
 * A promise with time enough left to start the work.
 * @typedef {object} Acquired
 * @property {EventStream} stream
 * @property {LockEvent} promise
 * @property {bigint[]} tokens
 */

/** The grant was ending by the time that it was read. It is worth asking again, if the timeout allows. */
class MissedGrant extends TimedOutError {}

/** @param {number} milliseconds */
function duration(milliseconds) {
  return `${Math.ceil(Math.min(milliseconds, LONGEST_DURATION_MS))}ms`;
}

export class Acquisition {
  #transport;
  #options;
  #grace;
  #wait;
  #started = performance.now();

  /**
   * @param {Transport} transport
   * @param {HoldOptions} options
   */
  constructor(transport, options) {
    throwIfCancelled(options.signal);
    this.#transport = transport;
    this.#options = options;
    this.#grace = options.grace ? duration(options.grace) : undefined;
    this.#wait = new Wait(options);
  }

  /** @param {Lock[]} locks */
  hold(locks) {
    const { owner, data } = this.#options;
    return this.#retry(async () => {
      const left = this.#wait.timeLeft();
      const timeout = left === Infinity ? undefined : duration(left);
      const body = JSON.stringify({ locks, owner, data, timeout, grace: this.#grace });
      const stream = await this.#open({ method: "POST", path: "/v1/holds", body });
      return this.#awaitPromise(stream, "hold");
    });
  }

  /** @returns {Promise<Acquired & { route: string }>} With the route of the declared lock. */
  lead() {
    return this.#retry(async () => {
      const route = `/v1/locks/${encodeURIComponent(await this.#declaredLock())}`;
      const path = `${route}/watch?attach=true${this.#grace ? `&grace=${this.#grace}` : ""}`;
      const stream = await this.#open({ method: "GET", path });
      return { ...(await this.#awaitPromise(stream, "lead")), route };
    });
  }

  /**
   * @template T
   * @param {() => Promise<T>} attempt
   */
  async #retry(attempt) {
    for (;;) {
      try {
        return await attempt();
      } catch (error) {
        const sidecarGone = error instanceof NoSocketError && error.reason === "SidecarGone";
        if (!sidecarGone && !(error instanceof MissedGrant)) throw error;
        await this.#wait.pauseOrThrow(error);
      }
    }
  }

  /** @param {Request} request */
  async #ask(request) {
    const { answer, close } = this.#transport.send(request);
    try {
      return await this.#wait.race(answer, this.#wait.lastDeadline, () => this.#obstacle(undefined));
    } catch (error) {
      close();
      throw error;
    }
  }

  async #declaredLock() {
    const answer = await this.#ask({ method: "GET", path: "/v1/sidecar" });
    if (answer.status !== 200 || typeof answer.body?.declared !== "boolean") throw this.#transport.refusal(answer);
    if (!answer.body.declared) {
      throw new NotDeclaredError(
        "NotDeclared",
        "the sidecar contends for no lock by itself: use hold, or name one with the pod label zklock.dev/lock " +
          "(or `zklock serve --lock`) and do not make it on-demand",
      );
    }
    const name = String(answer.body.lock);
    if (isHeldByWrapper(this.#transport.path, name)) {
      throw new RefusedError(
        "AlreadyLeading",
        "this program runs under `zklock run`, which already leads: use ZKLOCK_TOKEN, or remove zklock.dev/run",
      );
    }
    return name;
  }

  /** @param {Request} request */
  async #open(request) {
    const answer = await this.#ask({ ...request, events: true });
    if (answer.stream === undefined) throw this.#transport.refusal(answer);
    return answer.stream;
  }

  /**
   * Closes the stream unless it gives a grant.
   * @param {EventStream} stream
   * @param {"hold" | "lead"} kind
   * @returns {Promise<Acquired>}
   */
  async #awaitPromise(stream, kind) {
    let deadline = this.#wait.lastDeadline;
    let spoilt = 0;
    try {
      for (;;) {
        await this.#wait.race(stream.changed(), deadline, () => this.#obstacle(stream.latest));
        const event = stream.latest;
        if (!stream.open || event === undefined) throw this.#transport.gone("broke off its answer");
        if (event.held) {
          checkClocksAgree(event);
          // A grace would keep the lock for work that has not begun. But an owner that asked again would wait for itself.
          if (event.state !== "held" && !this.#options.owner) throw new MissedGrant(...explain(event));
          if (timeUntil(stopTime(event)) > 0) return { stream, promise: event, tokens: this.#tokens(event) };
          // A clock that is behind is safe, but if it spoils every promise the call would keep the lock without end.
          if (++spoilt > 1) checkClockIsNotBehind(event, performance.now() - this.#started);
        } else if (kind === "hold") {
          // A hold is never granted twice.
          throw new MissedGrant(...explain(event));
        }
        const decided = !event.held && !UNDECIDED.includes(event.reason ?? "");
        deadline = decided ? this.#wait.deadline : this.#wait.lastDeadline;
      }
    } catch (error) {
      stream.close();
      throw error;
    }
  }

  /** @param {LockEvent} promise */
  #tokens(promise) {
    const tokens = promise.locks?.map((lock) => lock.token) ?? [promise.token];
    return tokens.map((token) => {
      if (typeof token !== "string" || !/^\d+$/.test(token)) throw this.#transport.unexpected("it has no token");
      return BigInt(token);
    });
  }

  /**
   * The error of a wait that has run out.
   * @param {LockEvent | undefined} latest
   */
  #obstacle(latest) {
    if (latest === undefined) return this.#transport.gone("did not answer in time");
    if (latest.reason === "ShuttingDown") return this.#transport.gone("is shutting down");
    if (!latest.held) return new TimedOutError(...explain(latest));
    return new TimedOutError(
      "PromiseExpired",
      "the lock was granted, but its promise was nearly over when it was read: " +
        "look for a blocked event loop, or a boot clock that is ahead of the sidecar's",
    );
  }
}
