// HTTP on the sidecar's socket.

/** @import { ClientRequest, IncomingMessage } from "node:http" */

import { statSync } from "node:fs";
import { Agent, request } from "node:http";
import { NoSocketError, RefusedError, TimedOutError } from "./errors.js";
import { EventStream } from "./stream.js";

/** All clients share it, so that one which is dropped leaves no connections of its own. Idle ones hold no process. */
const agent = new Agent({ keepAlive: true, maxFreeSockets: 16 });

/**
 * @typedef {object} Request
 * @property {string} method
 * @property {string} path
 * @property {string} [body]
 * @property {boolean} [events] Whether to ask for a stream.
 */

/**
 * An answer is a stream, or else a body that has been read to its end.
 * @typedef {{ status: number, stream?: EventStream, body?: Record<string, unknown> | undefined }} Answer
 */

export class Transport {
  /** Whether a sidecar has ever listened. A socket that is missing after that is a restart. */
  #reached = false;

  /** @param {string} path */
  constructor(path) {
    this.path = path;
  }

  /**
   * Sends a request. Its answer is rejected only with a NoSocketError.
   * @param {Request} wanted
   * @returns {{ answer: Promise<Answer>, close: () => void }}
   */
  send({ method, path, body, events }) {
    const headers = events ? { accept: "text/event-stream" } : {};
    /** @type {ClientRequest} */
    let outgoing;
    /** @type {IncomingMessage | undefined} */
    let response;
    let closed = false;

    const close = () => {
      closed = true;
      // The connection of a complete answer goes back to the pool. That is so for a hold's stream after its DELETE.
      if (!response?.complete) outgoing.destroy();
    };

    /** @type {Promise<Answer>} */
    const answer = new Promise((resolve, reject) => {
      const attempt = () => {
        outgoing = request({ agent, socketPath: this.path, method, path, headers });
        outgoing.on("response", (incoming) => {
          this.#reached = true;
          response = incoming;
          const status = incoming.statusCode ?? 0;
          incoming.on("error", (error) => reject(this.#failure(error)));
          if (events && incoming.headers["content-type"]?.startsWith("text/event-stream")) {
            resolve({ status, stream: new EventStream(incoming, close) });
          } else {
            readJson(incoming, (json) => resolve({ status, body: json }));
          }
        });
        outgoing.on("error", (error) => {
          // Hanging up looks like a broken connection even if none was made, so it must not count as having reached one.
          if (closed) reject(this.gone("was given up on", { cause: error }));
          // A pooled connection may be to a sidecar that has since restarted.
          else if (outgoing.reusedSocket && response === undefined) attempt();
          else reject(this.#failure(error));
        });
        outgoing.end(body);
      };
      attempt();
    });
    return { answer, close };
  }

  /**
   * @param {string} what What the sidecar did.
   * @param {{ cause: unknown }} [options]
   */
  gone(what, options) {
    const detail = `the sidecar at ${this.path} ${what}: check that it is running, and see its log`;
    return new NoSocketError("SidecarGone", detail, options);
  }

  /** @param {NodeJS.ErrnoException} cause */
  #failure(cause) {
    // A hold that waits has had no answer yet, and a sidecar that was killed leaves a socket that refuses.
    this.#reached ||= cause.syscall !== "connect" || (cause.code === "ECONNREFUSED" && isSocket(this.path));
    if (!this.#reached && cause.code === "EACCES") {
      const detail = `this user may not open the socket at ${this.path}: check the permissions of its folder`;
      return new NoSocketError("NoSocket", detail, { cause });
    }
    if (!this.#reached && !isSocket(this.path)) {
      const detail =
        `there is no socket at ${this.path}: give the pod the label zklock.dev/lock so that it gets a sidecar, ` +
        "or set ZKLOCK_SOCKET to the socket of `zklock serve`";
      return new NoSocketError("NoSocket", detail, { cause });
    }
    return this.gone(`cannot be reached (${cause.code ?? cause.message})`, { cause });
  }

  /**
   * The error for an answer that is not the one hoped for.
   * @param {Answer} answer
   */
  refusal({ status, body }) {
    const { reason, detail } = body ?? {};
    if (typeof reason !== "string" || typeof detail !== "string") return this.unexpected(`status ${status}`);
    if (reason === "ShuttingDown") return this.gone("is shutting down");
    // Any other conflict is answered only once the timeout has run out.
    if (status === 409 && reason !== "UpgradeRefused") return new TimedOutError(reason, detail);
    return new RefusedError(reason, detail);
  }

  /** @param {string} what */
  unexpected(what) {
    const detail = `the answer from ${this.path} is not a sidecar's (${what}): check the path, or ZKLOCK_SOCKET`;
    return new RefusedError("UnexpectedAnswer", detail);
  }
}

/** @param {string} path */
function isSocket(path) {
  try {
    return statSync(path).isSocket();
  } catch {
    return false;
  }
}

/**
 * @param {IncomingMessage} response
 * @param {(body: Answer["body"]) => void} done Is given nothing unless the body is JSON.
 */
function readJson(response, done) {
  let text = "";
  response.setEncoding("utf8");
  response.on("data", (more) => (text += more));
  response.on("end", () => {
    try {
      done(text === "" ? undefined : JSON.parse(text));
    } catch {
      done(undefined);
    }
  });
}
