package dev.zklock.spring;

import java.time.Duration;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;

/** Lets one thread of this process at a time have a key, whatever becomes of its grant. */
final class Turns {
  private final Map<String, Line> lines = new ConcurrentHashMap<>();

  /** It is forgotten when no thread has the turn or waits for it. */
  private record Line(Semaphore turn, int threads) {
    Line plus(int more) {
      return threads + more == 0 ? null : new Line(turn, threads + more);
    }
  }

  /** Returns false if the time runs out first. A null timeout never does. */
  boolean take(String key, Duration timeout) throws InterruptedException {
    Line line = lines.merge(key, new Line(new Semaphore(1, true), 1), (old, unused) -> old.plus(1));
    boolean taken = false;
    try {
      long nanos = timeout == null ? Long.MAX_VALUE : timeout.toNanos();
      taken = line.turn().tryAcquire(nanos, TimeUnit.NANOSECONDS);
      return taken;
    } finally {
      if (!taken) {
        leave(key);
      }
    }
  }

  /** Any thread may end a turn. */
  void end(String key) {
    lines.get(key).turn().release();
    leave(key);
  }

  private void leave(String key) {
    lines.computeIfPresent(key, (unused, line) -> line.plus(-1));
  }
}
