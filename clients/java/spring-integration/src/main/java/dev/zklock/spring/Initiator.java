package dev.zklock.spring;

import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.function.BooleanSupplier;
import org.springframework.integration.support.leader.LockRegistryLeaderInitiator;

/**
 * Recognises {@link LockRegistryLeaderInitiator}, which calls {@code onRevoked} only after it has
 * let go of its lock: by unlocking, or by a failed reentry, after which it never unlocks. Its calls
 * look just like any other owner's, so only the stack tells them apart.
 */
final class Initiator {
  private static final Set<String> CALLBACKS =
      Set.of("handleGranted", "handleRevoked", "publishFailedToAcquire");
  private static final long LOOK_MS = 20;

  /** A pool may give the thread to another initiator between two looks. */
  private static final Duration LONGEST_REVOCATION = Duration.ofMinutes(1);

  private Initiator() {}

  /**
   * Tells whether the caller is the initiator itself, and not the application in one of its
   * callbacks.
   */
  static boolean isCalling() {
    List<String> methods = methodsOn(Thread.currentThread());
    return !methods.isEmpty() && methods.stream().noneMatch(CALLBACKS::contains);
  }

  /** Runs the action once the calling thread has left the initiator, or {@code isMoot} is true. */
  static void afterItLeaves(BooleanSupplier isMoot, Runnable action) {
    Thread thread = Thread.currentThread();
    long deadline = System.nanoTime() + LONGEST_REVOCATION.toNanos();
    when(
        () ->
            isMoot.getAsBoolean()
                || methodsOn(thread).isEmpty()
                || System.nanoTime() - deadline > 0,
        action);
  }

  private static void when(BooleanSupplier isDue, Runnable action) {
    CompletableFuture.delayedExecutor(LOOK_MS, TimeUnit.MILLISECONDS)
        .execute(
            () -> {
              if (isDue.getAsBoolean()) {
                action.run();
              } else {
                when(isDue, action);
              }
            });
  }

  private static List<String> methodsOn(Thread thread) {
    return Arrays.stream(thread.getStackTrace())
        .filter(
            frame -> frame.getClassName().startsWith(LockRegistryLeaderInitiator.class.getName()))
        .map(StackTraceElement::getMethodName)
        .toList();
  }
}
