package dev.zklock;

import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.function.Supplier;

/**
 * One caller's view of a grant's signal. To poll it is to read the clock, so it is right even if no
 * other thread has had a turn.
 */
final class Signal extends CompletableFuture<Cause> {
  private final Supplier<Cause> causeNow;

  private Signal(Supplier<Cause> causeNow) {
    this.causeNow = causeNow;
  }

  /** Completes with {@code told}, or when a poll finds that {@code causeNow} is not null. */
  static Signal of(CompletableFuture<Cause> told, Supplier<Cause> causeNow) {
    Signal signal = new Signal(causeNow);
    if (!signal.isDone()) {
      told.thenAccept(signal::complete);
    }
    return signal;
  }

  @Override
  public boolean isDone() {
    refresh();
    return super.isDone();
  }

  @Override
  public Cause getNow(Cause absent) {
    refresh();
    return super.getNow(absent);
  }

  @Override
  public Cause get(long timeout, TimeUnit unit)
      throws InterruptedException, ExecutionException, TimeoutException {
    try {
      return super.get(timeout, unit);
    } catch (TimeoutException e) {
      if (isDone()) {
        return get();
      }
      throw e;
    }
  }

  private void refresh() {
    Cause cause = causeNow.get();
    if (cause != null) {
      complete(cause);
    }
  }
}
