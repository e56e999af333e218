/** One lock of a hold. */
export interface Lock {
  name: string;
  /** Any text, the empty one too. Each key is a lock of its own, apart from the keyless one. */
  key?: string | undefined;
  /** The default is `"write"`. `"read"` needs a `ReadWrite` lock. */
  access?: "read" | "write" | undefined;
}

/** One lock or several, which are granted all or none. A string is a lock's name. */
export type Locks = string | Lock | readonly (string | Lock)[];

export interface LeadOptions {
  /** How many milliseconds to wait for the grant. 0 tries once, and none waits without end. */
  timeout?: number | undefined;
  /** At a planned stop, how many milliseconds the work may go on between `stopping` and `ended`. */
  grace?: number | undefined;
  /** Gives up the call. Work that has begun is told by `ended`, and keeps the lock until it has returned. */
  signal?: AbortSignal | undefined;
}

export interface HoldOptions extends LeadOptions {
  /** Holds with the same owner share a grant and its token. */
  owner?: string | undefined;
  /** Anything that `JSON.stringify` takes. Other contenders are shown it. */
  data?: unknown;
}

/** What the work is given. It may be destructured. */
export interface Grant {
  /** The fencing token of the first lock. */
  readonly token: bigint;
  /** The fencing token of each lock, in the caller's order. */
  readonly tokens: readonly bigint[];
  /**
   * Stop at once. The reason is a {@link LostError}, or an {@link AbortError} if the caller gave up.
   * Reading it reads the clock. It is also aborted once the work has returned, for anything that the work left running.
   */
  readonly ended: AbortSignal;
  /** Finish up. The reason is a {@link StoppingError} if a grace has begun, and otherwise that of `ended`. */
  readonly stopping: AbortSignal;
  /** Reads the clock, and throws the reason of `ended` if the grant is over. Call it just before a side effect. */
  readonly check: () => void;
}

export type Work<T> = (grant: Grant) => T | PromiseLike<T>;

/**
 * What {@link Client} and the fake have in common. Each call waits for one grant, runs the work once, hands the grant
 * back after the work has settled, and resolves to the work's result.
 *
 * It rejects with the work's own error if there is one, and else with the reason of `ended` if that was aborted first.
 */
export interface LockClient {
  /** Takes locks on demand. */
  hold<T>(locks: Locks, work: Work<T>): Promise<T>;
  hold<T>(locks: Locks, options: HoldOptions, work: Work<T>): Promise<T>;
  /** Waits until this pod holds its declared lock, and steps down after the work. */
  lead<T>(work: Work<T>): Promise<T>;
  lead<T>(options: LeadOptions, work: Work<T>): Promise<T>;
}

export interface ClientOptions {
  /** The default is `ZKLOCK_SOCKET`, or else `/run/zklock/zklock.sock`. */
  socket?: string | undefined;
}

/** A client of one sidecar. Its calls may overlap. It needs no closing, and keeps no process alive while idle. */
export class Client implements LockClient {
  constructor(options?: ClientOptions);
  hold<T>(locks: Locks, work: Work<T>): Promise<T>;
  hold<T>(locks: Locks, options: HoldOptions, work: Work<T>): Promise<T>;
  lead<T>(work: Work<T>): Promise<T>;
  lead<T>(options: LeadOptions, work: Work<T>): Promise<T>;
}

/** The base of the library's errors. A malformed argument is a `TypeError` or a `RangeError` instead. */
export class ZklockError extends Error {
  constructor(reason: string, detail: string, options?: { cause?: unknown });
  /** One fixed word, such as `Queued`. */
  readonly reason: string;
  /** The cause and the cure. */
  readonly detail: string;
}

/** The grant ended before the work did. The reason is the sidecar's, `PromiseExpired` or `SidecarGone`. */
export class LostError extends ZklockError {
  readonly name: "LostError";
}

/** A planned stop has begun, and its grace is running. */
export class StoppingError extends ZklockError {
  readonly name: "StoppingError";
}

/** There was no grant within the timeout. The reason says what was in the way. */
export class TimedOutError extends ZklockError {
  readonly name: "TimedOutError";
}

/** There is no socket (`NoSocket`), or no sidecar answered on it within the timeout (`SidecarGone`). */
export class NoSocketError extends ZklockError {
  readonly name: "NoSocketError";
}

/** The caller's `signal` was aborted. Its reason is this error's `cause`. */
export class AbortError extends ZklockError {
  readonly name: "AbortError";
}

/** The call was refused for any other reason. */
export class RefusedError extends ZklockError {
  readonly name: "RefusedError" | "NotDeclaredError" | "ClockMismatchError";
}

/** `lead` was called, but the sidecar contends for no lock by itself. */
export class NotDeclaredError extends RefusedError {
  readonly name: "NotDeclaredError";
}

/** This process cannot read the clock by which the sidecar dates its promises. */
export class ClockMismatchError extends RefusedError {
  readonly name: "ClockMismatchError";
}
