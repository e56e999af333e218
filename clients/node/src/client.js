/** @import { ClientOptions, HoldOptions, LeadOptions, Locks, Work } from "../types/index.js" */
/** @import { Request } from "./transport.js" */

import { inspect } from "node:util";
import { Acquisition } from "./acquire.js";
import { checkFields, parseCall, parseLocks } from "./arguments.js";
import { GrantState } from "./grant.js";
import { Renewals } from "./renewals.js";
import { Transport } from "./transport.js";

const DEFAULT_SOCKET = "/run/zklock/zklock.sock";
/** Node would cut a longer path short, and connect to that. */
const LONGEST_SOCKET_BYTES = 107;
/** The sidecar answers a DELETE within 2 s. */
const HAND_BACK_MS = 3000;

export class Client {
  #transport;

  /** @param {ClientOptions} [options] */
  constructor(options = {}) {
    checkFields("the options of Client", options, ["socket"]);
    const socket = options.socket ?? (process.env.ZKLOCK_SOCKET || DEFAULT_SOCKET);
    if (typeof socket !== "string" || socket === "") {
      throw new TypeError(`socket must be a path, but is ${inspect(socket)}`);
    }
    if (Buffer.byteLength(socket) > LONGEST_SOCKET_BYTES) {
      throw new RangeError(`the socket's path is over ${LONGEST_SOCKET_BYTES} bytes: use a shorter one than ${socket}`);
    }
    this.#transport = new Transport(socket);
  }

  /**
   * @template T
   * @param {Locks} locks
   * @param {HoldOptions | Work<T>} optionsOrWork
   * @param {Work<T>} [lastArgument]
   * @returns {Promise<T>}
   */
  async hold(locks, optionsOrWork, lastArgument) {
    const wanted = parseLocks(locks);
    const { options, work } = parseCall("hold", optionsOrWork, lastArgument);
    const { stream, promise, tokens } = await new Acquisition(this.#transport, options).hold(wanted);
    const grant = new GrantState(tokens);
    const renewals = new Renewals(stream, promise, grant, options.grace);
    try {
      return await grant.run(work, options.signal, renewals);
    } finally {
      renewals.stop();
      // Closing would release it too, but only the DELETE tells when a try would find the lock free.
      const path = `/v1/holds/${encodeURIComponent(String(promise.id))}`;
      if (stream.open) await this.#handBack({ method: "DELETE", path });
      stream.close();
    }
  }

  /**
   * @template T
   * @param {LeadOptions | Work<T>} optionsOrWork
   * @param {Work<T>} [lastArgument]
   * @returns {Promise<T>}
   */
  async lead(optionsOrWork, lastArgument) {
    const { options, work } = parseCall("lead", optionsOrWork, lastArgument);
    const { stream, promise, tokens, route } = await new Acquisition(this.#transport, options).lead();
    const grant = new GrantState(tokens);
    const renewals = new Renewals(stream, promise, grant, options.grace);
    try {
      return await grant.run(work, options.signal, renewals);
    } finally {
      renewals.stop();
      // This comes before closing, or the next stream to attach would be given the same grant.
      if (renewals.stands) await this.#handBack({ method: "POST", path: `${route}/step-down` });
      stream.close();
    }
  }

  /**
   * Never fails, since closing the stream hands the promise back in any case.
   * @param {Request} request
   */
  async #handBack(request) {
    const { answer, close } = this.#transport.send(request);
    const timeout = setTimeout(close, HAND_BACK_MS);
    await answer.catch(() => {});
    clearTimeout(timeout);
  }
}
