package dev.zklock;

import java.net.ProtocolException;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;

/**
 * One event of a hold's stream or of a watch. Only a hold has an id. Times are those of {@link
 * BootClock}.
 */
record Event(
    String id,
    List<Long> tokens,
    boolean releasing,
    boolean held,
    long validForMs,
    long validUntilMs,
    Cause cause) {
  private static final long LEAST_MARGIN_MS = 100;

  /** The sidecar rounds both of its figures down. */
  private static final long ROUNDING_MS = 2;

  static Event parse(String text) throws ProtocolException {
    try {
      Object json = Json.parse(text);
      List<Long> tokens = new ArrayList<>();
      for (Object lock : Json.list(json, "locks")) {
        tokens.add(Long.parseLong(Json.field(lock, "token")));
      }
      if (Json.field(json, "token") != null) {
        tokens.add(Long.parseLong(Json.field(json, "token")));
      }
      boolean held = "true".equals(Json.field(json, "held"));
      if (held && tokens.isEmpty()) {
        throw new ProtocolException("a promise came without a token");
      }
      Cause cause =
          new Cause(
              Objects.requireNonNullElse(Json.field(json, "reason"), "NotHeld"),
              Objects.requireNonNullElse(Json.field(json, "message"), "the lock is not held"));
      return new Event(
          Json.field(json, "id"),
          List.copyOf(tokens),
          "releasing".equals(Json.field(json, "state")),
          held,
          held ? Long.parseLong(Json.field(json, "validForMs")) : 0,
          held ? Long.parseLong(Json.field(json, "validUntilBootMs")) : 0,
          cause);
    } catch (IllegalArgumentException e) {
      throw new ProtocolException("an event cannot be read: " + e.getMessage());
    }
  }

  long madeAt() {
    return validUntilMs - validForMs;
  }

  /**
   * Returns the reading of the clock at which work must stop: with a fifth of the promise left, as
   * in `zklock run`. The first bound on the end holds however late the event is read, and the
   * second if the sidecar's clock is ahead.
   */
  long stopAt(long now) {
    long end = Math.min(validUntilMs, now + validForMs);
    return end - Math.max(validForMs / 5, LEAST_MARGIN_MS) - BootClock.RESOLUTION_MS;
  }

  /**
   * Fails if this promise cannot have been made between the two readings of our clock, and that
   * matters.
   */
  void checkClock(long askedAt, long now) {
    long madeAt = madeAt();
    if (madeAt > now + BootClock.RESOLUTION_MS + ROUNDING_MS) {
      throw mismatch(madeAt - now, "ahead of");
    }
    // A clock that is behind only shortens promises. But if none is left of them, the wait would
    // never end.
    if (validForMs > 0 && madeAt < askedAt - ROUNDING_MS && stopAt(now) <= now) {
      throw mismatch(askedAt - madeAt, "behind");
    }
  }

  private static ClockMismatchException mismatch(long millis, String direction) {
    return new ClockMismatchException(
        new Cause(
            "ClockMismatch",
            "the sidecar's boot clock is "
                + millis
                + " ms "
                + direction
                + " this process's /proc/uptime: run both in one "
                + "time namespace, with no lxcfs over /proc/uptime"));
  }
}
