// A grant's signals and the outcome of its work, for the client and the fake alike.

/** @import { Grant, Work } from "../types/index.js" */
/** @import { AbortError, StoppingError } from "./errors.js" */

import { onCancel, throwIfCancelled } from "./cancel.js";
import { LostError } from "./errors.js";

/**
 * What a grant's owner knows of its promise.
 * @typedef {object} Expiry
 * @property {() => void} check Ends the grant if the clock says so.
 * @property {() => Promise<void>} catchUp The same, after reading any renewals that lie unread.
 */

export class GrantState {
  #stopping = new AbortController();
  #ended = new AbortController();
  /** @type {LostError | AbortError | undefined} */
  #endedBy;
  #tokens;

  /** @param {bigint[]} tokens */
  constructor(tokens) {
    this.#tokens = Object.freeze(tokens);
  }

  /** @param {StoppingError} error */
  beginStop(error) {
    this.#stopping.abort(error);
  }

  /**
   * Only the first reason counts.
   * @param {LostError | AbortError} error
   */
  end(error) {
    if (this.#endedBy) return;
    this.#endedBy = error;
    this.#stopping.abort(error);
    this.#ended.abort(error);
  }

  /**
   * Runs the work once. When this settles, the grant may be handed back.
   * @template T
   * @param {Work<T>} work
   * @param {AbortSignal | undefined} signal The caller's.
   * @param {Expiry} [expiry]
   * @returns {Promise<T>}
   */
  async run(work, signal, expiry) {
    throwIfCancelled(signal);
    const stopListening = onCancel(signal, (error) => this.end(error));
    try {
      const result = await work(this.#view(expiry));
      await expiry?.catchUp();
      this.#throwIfEnded();
      return result;
    } catch (error) {
      // Node's own APIs wrap a signal's reason, which does not make it an error of the work's.
      if (this.#endedBy && isAbortBecauseOf(error, this.#endedBy)) throw this.#endedBy;
      throw error;
    } finally {
      stopListening();
      this.end(new LostError("Released", "the work has returned: await all that needs the lock before returning"));
    }
  }

  #throwIfEnded() {
    if (this.#endedBy) throw this.#endedBy;
  }

  /**
   * @param {Expiry | undefined} expiry
   * @returns {Grant}
   */
  #view(expiry) {
    const refresh = () => {
      if (!this.#endedBy) expiry?.check();
    };
    return {
      token: this.#tokens[0],
      tokens: this.#tokens,
      ended: refreshedOnReading(this.#ended.signal, refresh),
      stopping: refreshedOnReading(this.#stopping.signal, refresh),
      check: () => {
        refresh();
        this.#throwIfEnded();
      },
    };
  }
}

/**
 * No timer runs while the event loop is blocked, so each way to read the signal calls `refresh` first. It stays a real
 * AbortSignal, since Node's own functions take no other.
 * @param {AbortSignal} signal
 * @param {() => void} refresh
 */
function refreshedOnReading(signal, refresh) {
  const inherited = Object.getPrototypeOf(signal);
  /** @param {string} name */
  const read = (name) => {
    refresh();
    return Reflect.get(inherited, name, signal);
  };
  return Object.defineProperties(signal, {
    aborted: { get: () => read("aborted"), configurable: true },
    reason: { get: () => read("reason"), configurable: true },
    throwIfAborted: { value: () => read("throwIfAborted").call(signal), configurable: true, writable: true },
  });
}

/**
 * It does not use `instanceof Error`, which is false for Node's errors inside a test runner's sandbox.
 * @param {unknown} error
 * @param {Error} reason
 */
function isAbortBecauseOf(error, reason) {
  const thrown = /** @type {Partial<Error> | null | undefined} */ (error);
  return thrown?.name === "AbortError" && thrown.cause === reason;
}
