package dev.zklock.shedlock;

import dev.zklock.Client;
import dev.zklock.Grant;
import dev.zklock.Hold;
import dev.zklock.HoldRequest;
import dev.zklock.LockLostException;
import dev.zklock.LockTimeoutException;
import java.time.Duration;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import net.javacrumbs.shedlock.core.LockConfiguration;
import net.javacrumbs.shedlock.core.LockProvider;
import net.javacrumbs.shedlock.core.SimpleLock;

/**
 * ShedLock's locks, as the keys of one zklock lock.
 *
 * <p>ShedLock never interrupts a task. So a planned stop waits for it, up to {@code lockAtMostFor},
 * and so does its next run in this process. A task that must not outlive its lock asks {@link
 * #grant}.
 */
public final class ZklockLockProvider implements LockProvider {
  private static final System.Logger LOG = System.getLogger(ZklockLockProvider.class.getName());
  private static final Duration SHORTEST = Duration.ofSeconds(1);
  private static final Duration LONGEST = Duration.ofHours(24);

  private final Client client;
  private final String lockName;
  private final Map<Task, Hold> running = new ConcurrentHashMap<>();

  /** By name, when the latest run in this process reaches its {@code lockAtMostFor}. */
  private final Map<String, Run> latest = new ConcurrentHashMap<>();

  private record Run(Hold hold, long overdueAt) {}

  /** A task that overruns must not see the grant of its next run, which is on another thread. */
  private record Task(Thread thread, String name) {}

  /** Makes a provider whose locks are the keys of {@code lockName}, which must be defined. */
  public ZklockLockProvider(Client client, String lockName) {
    this.client = Objects.requireNonNull(client, "client");
    this.lockName = Objects.requireNonNull(lockName, "lockName");
  }

  @Override
  public Optional<SimpleLock> lock(LockConfiguration configuration) {
    Duration atMost = configuration.getLockAtMostFor();
    if (atMost.compareTo(SHORTEST) < 0 || atMost.compareTo(LONGEST) > 0) {
      throw new IllegalArgumentException(
          "lockAtMostFor of "
              + configuration.getName()
              + " is "
              + atMost
              + ": give between a second and 24 hours");
    }
    HoldRequest request =
        HoldRequest.of(lockName, configuration.getName())
            .withTimeout(Duration.ZERO)
            .withTtl(atMost)
            .withGrace(atMost);
    long askedAt = System.nanoTime();
    Hold hold;
    try {
      hold = client.hold(request);
    } catch (LockTimeoutException e) {
      return Optional.empty();
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      return Optional.empty();
    }
    // After a failure the lock is granted again, while the last run may still be at work.
    Run run = new Run(hold, askedAt + atMost.toNanos());
    if (latest.merge(configuration.getName(), run, ZklockLockProvider::whichMayRun) != run) {
      close(hold);
      return Optional.empty();
    }
    Task task = new Task(Thread.currentThread(), configuration.getName());
    running.put(task, hold);
    long keepUntil = System.nanoTime() + configuration.getLockAtLeastFor().toNanos();
    return Optional.of(() -> unlock(task, hold, keepUntil));
  }

  /**
   * Returns the grant under which the calling thread runs this task, for its fencing token and its
   * signals.
   */
  public Grant grant(String name) {
    Hold hold = running.get(new Task(Thread.currentThread(), name));
    if (hold == null) {
      throw new IllegalStateException(
          "this thread is not running the task " + name + ": ask from inside the task");
    }
    return hold;
  }

  private static Run whichMayRun(Run last, Run next) {
    return System.nanoTime() - last.overdueAt() < 0 ? last : next;
  }

  private void unlock(Task task, Hold hold, long keepUntil) {
    running.remove(task, hold);
    try {
      hold.check();
    } catch (LockLostException e) {
      // ShedLock unlocks in a `finally`, where an exception would hide the task's own.
      LOG.log(
          System.Logger.Level.WARNING,
          "the task {0} outlived its lock: {1}",
          task.name(),
          e.getMessage());
    }
    long left = keepUntil - System.nanoTime();
    if (left > 0) {
      CompletableFuture.delayedExecutor(left, TimeUnit.NANOSECONDS)
          .execute(() -> finish(task, hold));
    } else {
      finish(task, hold);
    }
  }

  private void finish(Task task, Hold hold) {
    latest.computeIfPresent(task.name(), (name, run) -> run.hold() == hold ? null : run);
    close(hold);
  }

  private static void close(Hold hold) {
    try {
      hold.close();
    } catch (LockLostException ignored) {
      // The task is over, and a loss during it has been logged.
    }
  }
}
