package dev.zklock;

import java.io.InterruptedIOException;
import java.net.SocketTimeoutException;
import java.nio.channels.ClosedByInterruptException;
import java.time.Duration;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionStage;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Executor;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicReference;

/**
 * A grant that its owner hands back by closing it, once the work is over. Any thread may close it.
 */
public final class Hold implements Grant, AutoCloseable {
  private static final Cause RELEASED =
      new Cause("Released", "the lock was handed back: take it again");

  private final List<Long> tokens;
  private final Source source;
  private final Executor signals;
  private final AtomicReference<Cause> stopCause = new AtomicReference<>();
  private final AtomicReference<Cause> endCause = new AtomicReference<>();
  private final CountDownLatch stopBegun = new CountDownLatch(1);
  private final CompletableFuture<Cause> stopping = new CompletableFuture<>();
  private final CompletableFuture<Cause> ended = new CompletableFuture<>();
  private final AtomicBoolean closed = new AtomicBoolean();
  private final Set<Interruption> interruptions = ConcurrentHashMap.newKeySet();

  /** Where a grant comes from: a sidecar, or the fake. */
  interface Source {
    /** Calls {@code beginStop} or {@code end} if either is due. It does not wait. */
    void refresh();

    /** Is called once. {@code stopping} tells whether the grant was on its way out already. */
    void handBack(boolean stopping);
  }

  Hold(List<Long> tokens, Source source, Executor signals) {
    this.tokens = tokens;
    this.source = source;
    this.signals = signals;
  }

  @Override
  public List<Long> tokens() {
    return tokens;
  }

  @Override
  public boolean isHeld() {
    source.refresh();
    return endCause.get() == null;
  }

  @Override
  public void check() {
    if (!isHeld()) {
      throw new LockLostException(endCause.get());
    }
  }

  @Override
  public boolean isStopping() {
    return !isHeld() || stopCause.get() != null;
  }

  @Override
  public boolean awaitStopping(Duration timeout) throws InterruptedException {
    return stopBegun.await(Durations.nanos(timeout), TimeUnit.NANOSECONDS) || isStopping();
  }

  @Override
  public CompletionStage<Cause> stopping() {
    return Signal.of(stopping, () -> isStopping() ? stopCauseNow() : null);
  }

  @Override
  public CompletionStage<Cause> ended() {
    return Signal.of(ended, () -> isHeld() ? null : endCause.get());
  }

  /**
   * Hands the locks back. A second call does nothing.
   *
   * @throws LockLostException if the grant had ended before this call
   */
  @Override
  public void close() {
    Cause loss = handBack();
    if (loss != null) {
      throw new LockLostException(loss);
    }
  }

  void beginStop(Cause cause) {
    if (stopCause.compareAndSet(null, cause)) {
      stopBegun.countDown();
      signals.execute(() -> stopping.complete(cause));
    }
  }

  void end(Cause cause) {
    if (endCause.compareAndSet(null, cause)) {
      signals.execute(this::interruptWork);
      beginStop(cause);
      signals.execute(() -> ended.complete(cause));
    }
  }

  /** Is {@link #guard}, and then hands back. */
  <T, E extends Exception> T run(Work<T, E> work) throws E, InterruptedException {
    try {
      return guard(work);
    } finally {
      handBack();
    }
  }

  /**
   * Runs the work on this thread, which is interrupted if the grant ends meanwhile. The hold stays
   * open.
   *
   * @throws LockLostException if the grant ended before the work did, and the work threw nothing of
   *     its own
   */
  public <T, E extends Exception> T guard(Work<T, E> work) throws E, InterruptedException {
    Interruption own = new Interruption();
    interruptions.add(own);
    try {
      // An end that came before the line above found nothing to interrupt.
      check();
      T result = work.run(this);
      check();
      return result;
    } catch (Exception e) {
      if (own.finish() && isInterrupt(e)) {
        LockLostException lost = new LockLostException(endCause.get());
        lost.initCause(e);
        throw lost;
      }
      throw e;
    } finally {
      own.finish();
      interruptions.remove(own);
    }
  }

  private void interruptWork() {
    interruptions.forEach(Interruption::fire);
  }

  /** An end is recorded a moment before its stop. */
  private Cause stopCauseNow() {
    return Objects.requireNonNullElseGet(stopCause.get(), endCause::get);
  }

  private static boolean isInterrupt(Exception e) {
    return e instanceof InterruptedException
        || e instanceof ClosedByInterruptException
        || e instanceof InterruptedIOException && !(e instanceof SocketTimeoutException);
  }

  /** Gives the cause if the grant had ended, and otherwise null. */
  private Cause handBack() {
    if (closed.getAndSet(true)) {
      return null;
    }
    source.refresh();
    final Cause loss = endCause.compareAndExchange(null, RELEASED);
    final boolean wasStopping = !stopCause.compareAndSet(null, endCause.get());
    stopBegun.countDown();
    stopping.complete(stopCause.get());
    ended.complete(endCause.get());
    source.handBack(wasStopping || loss != null);
    return loss;
  }
}
