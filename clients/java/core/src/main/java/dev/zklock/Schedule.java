package dev.zklock;

import java.time.Duration;

/** When the work of one grant must stop, by its promises. Times are those of {@link BootClock}. */
final class Schedule {
  /** How long after the start of a grace or a ttl the sidecar may make its first event. */
  private static final long DOUBT_MS = 1000;

  private final long graceMs;

  /** The earliest that the grace or the ttl can end. */
  private long finalEnd = Long.MAX_VALUE;

  private long lastEnd;
  private volatile long stopAt;

  /** The grace and the ttl are what the call asked for, and may be null. */
  Schedule(Event first, Duration grace, Duration ttl, long now) {
    // A hold that joins its owner's grace does not know how much of that is left.
    graceMs = grace == null || first.releasing() ? 0 : Durations.millis(grace);
    if (ttl != null) {
      finalEnd = first.madeAt() + Durations.millis(ttl) - DOUBT_MS;
    }
    renew(first, now);
  }

  long stopAt() {
    return stopAt;
  }

  /**
   * An end that is promised again has a smaller fifth, and so puts the stop off. That is right
   * while a lease runs down to a lowered timeout, since renewals follow. None follows the end of a
   * grace or a ttl, so there the work keeps its margin.
   */
  void renew(Event promise, long now) {
    if (promise.releasing()) {
      finalEnd = Math.min(finalEnd, promise.madeAt() + graceMs - DOUBT_MS);
    }
    long end = promise.validUntilMs();
    boolean mayPutOff = end > lastEnd || end == lastEnd && end < finalEnd;
    stopAt = mayPutOff ? promise.stopAt(now) : Math.min(stopAt, promise.stopAt(now));
    lastEnd = end;
  }
}
