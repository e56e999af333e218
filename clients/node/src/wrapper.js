import { realpathSync } from "node:fs";

/**
 * Whether a `zklock run` holds this lock for this program. A malformed variable tells nothing.
 * @param {string} socket
 * @param {string} name
 */
export function isHeldByWrapper(socket, name) {
  try {
    /** @type {{ socket: string, locks: { lock: { name: string, key: string | null } }[] }[]} */
    const runs = JSON.parse(process.env.ZKLOCK_HELD ?? "[]");
    return runs
      .filter((run) => run.socket === realpathSync.native(socket))
      .some((run) => run.locks.some(({ lock }) => lock.name === name && lock.key === null));
  } catch {
    return false;
  }
}
