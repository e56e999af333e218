package dev.zklock;

import java.io.IOException;
import java.time.Duration;

/** What differs between taking a hold and leading on the declared lock. */
interface Target {
  /** Asks for the stream. The timeout and the grace may be null. */
  Connection open(Duration timeout, Duration grace, Deadline deadline)
      throws IOException, InterruptedException;

  /** Gives how long the grant lasts at most, or null if it has no limit. */
  default Duration ttl() {
    return null;
  }

  /**
   * Tells whether the stream that sent this event can no longer bring a grant to start work under.
   */
  boolean mustAskAgain(Event event);

  /** Tells the sidecar that the work is over. The stream is still open. */
  void handBack(Event granted, boolean stopping, Deadline deadline)
      throws IOException, InterruptedException;
}
