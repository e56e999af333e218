package dev.zklock;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import org.junit.jupiter.api.Test;

/** The threads that give the signals never get a turn here. */
class SignalTest implements Hold.Source {
  private static final Cause EXPIRED = new Cause("PromiseExpired", "");

  private final Hold hold = new Hold(List.of(7L), this, task -> {});
  private final CompletableFuture<Cause> ended = hold.ended().toCompletableFuture();
  private final CompletableFuture<Cause> stopping = hold.stopping().toCompletableFuture();
  private boolean timeIsUp;

  @Override
  public void refresh() {
    if (timeIsUp) {
      hold.end(EXPIRED);
    }
  }

  @Override
  public void handBack(boolean wasStopping) {
    throw new AssertionError("nothing closes this hold");
  }

  @Test
  void pollingReadsTheClock() {
    assertFalse(ended.isDone() || stopping.isDone());
    timeIsUp = true;
    assertTrue(ended.isDone());
    assertEquals(EXPIRED, stopping.getNow(null));
  }

  @Test
  void waitThatRunsOutReadsTheClock() throws Exception {
    timeIsUp = true;
    assertEquals(EXPIRED, ended.get(0, TimeUnit.SECONDS));
  }
}
