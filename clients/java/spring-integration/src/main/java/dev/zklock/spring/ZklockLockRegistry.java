package dev.zklock.spring;

import dev.zklock.Cause;
import dev.zklock.Client;
import dev.zklock.Grant;
import dev.zklock.Hold;
import dev.zklock.HoldRequest;
import dev.zklock.LockLostException;
import dev.zklock.LockTimeoutException;
import dev.zklock.ZklockException;
import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.atomic.AtomicReference;
import java.util.concurrent.locks.Condition;
import java.util.concurrent.locks.Lock;
import org.springframework.integration.support.locks.LockRegistry;
import org.springframework.integration.util.CheckedCallable;
import org.springframework.integration.util.CheckedRunnable;

/**
 * Spring Integration's locks, as the keys of one zklock lock. They are reentrant, and belong to a
 * thread.
 *
 * <p>A planned stop waits for the owner's last {@code unlock}, and so does every other thread of
 * this registry, even after a failure. When a grant ends, a thread in {@code executeLocked} is
 * interrupted. Any other owner learns of it from {@link #grant}, from a reentry, which fails, or
 * from its last {@code unlock}, which throws {@link LockLostException}.
 *
 * <p>It is compiled against Spring Integration 6, whose interface has no type parameter, and so
 * loads under 7 too.
 */
public final class ZklockLockRegistry implements LockRegistry {
  private static final System.Logger LOG = System.getLogger(ZklockLockRegistry.class.getName());

  private final Client client;
  private final String lockName;
  private final Duration grace;
  private final Turns turns = new Turns();
  private final Map<Owner, Entry> entries = new ConcurrentHashMap<>();
  private final AtomicReference<String> lastFailure = new AtomicReference<>();

  private record Owner(Thread thread, String key) {}

  /** Only the owning thread changes it. */
  private static final class Entry {
    private final Hold hold;
    private int depth = 1;

    /** Whether the owner is an initiator that has let go, and is telling its candidate. */
    private boolean abandoned;

    Entry(Hold hold) {
      this.hold = hold;
    }
  }

  /** Makes a registry whose locks are the keys of {@code lockName}, which must be defined. */
  public ZklockLockRegistry(Client client, String lockName) {
    this(client, lockName, ChronoUnit.FOREVER.getDuration());
  }

  /** Makes one where a planned stop waits at most {@code grace} for the owner to unlock. */
  public ZklockLockRegistry(Client client, String lockName, Duration grace) {
    this.grace = Objects.requireNonNull(grace, "grace");
    this.client = Objects.requireNonNull(client, "client");
    this.lockName = Objects.requireNonNull(lockName, "lockName");
  }

  @Override
  public Lock obtain(Object lockKey) {
    if (lockKey instanceof String key) {
      return new KeyLock(key);
    }
    throw new IllegalArgumentException(
        "a lock's key must be a String, so that every process spells it alike: convert " + lockKey);
  }

  @Override
  public <E extends Throwable> void executeLocked(Object lockKey, CheckedRunnable<E> runnable)
      throws E, InterruptedException {
    executeLocked(lockKey, asCallable(runnable));
  }

  @Override
  public <T, E extends Throwable> T executeLocked(Object lockKey, CheckedCallable<T, E> callable)
      throws E, InterruptedException {
    obtain(lockKey).lockInterruptibly();
    return callAndUnlock((String) lockKey, callable);
  }

  @Override
  public <E extends Throwable> void executeLocked(
      Object lockKey, Duration timeout, CheckedRunnable<E> runnable)
      throws E, InterruptedException, TimeoutException {
    executeLocked(lockKey, timeout, asCallable(runnable));
  }

  @Override
  public <T, E extends Throwable> T executeLocked(
      Object lockKey, Duration timeout, CheckedCallable<T, E> callable)
      throws E, InterruptedException, TimeoutException {
    if (!obtain(lockKey).tryLock(TimeUnit.NANOSECONDS.convert(timeout), TimeUnit.NANOSECONDS)) {
      throw new TimeoutException(
          "the key " + lockKey + " of " + lockName + " was not free within " + timeout);
    }
    return callAndUnlock((String) lockKey, callable);
  }

  private static <E extends Throwable> CheckedCallable<Void, E> asCallable(
      CheckedRunnable<E> runnable) {
    return () -> {
      runnable.run();
      return null;
    };
  }

  // The cast lets any Throwable through a Work, which can name only an Exception.
  @SuppressWarnings("unchecked")
  private <T> T callAndUnlock(String key, CheckedCallable<T, ?> callable)
      throws InterruptedException {
    try {
      return ownEntry(key)
          .hold
          .guard(grant -> ((CheckedCallable<T, RuntimeException>) callable).call());
    } finally {
      try {
        obtain(key).unlock();
      } catch (LockLostException ignored) {
        // The guard has reported a loss during the work, unless the work threw an error of its own.
      }
    }
  }

  /** Returns the calling thread's grant of this key, for its fencing token and its signals. */
  public Grant grant(String key) {
    return ownEntry(key).hold;
  }

  private Entry ownEntry(String key) {
    Entry entry = entries.get(new Owner(Thread.currentThread(), key));
    if (entry == null) {
      throw new IllegalMonitorStateException(
          "this thread has not locked the key " + key + " of " + lockName);
    }
    return entry;
  }

  /**
   * Throws {@link LockLostException} for a reentry of a lost grant, and what {@link Client} throws
   * otherwise.
   */
  private void acquire(String key, Duration timeout) throws InterruptedException {
    if (Thread.interrupted()) {
      throw new InterruptedException("interrupted before locking " + key);
    }
    Owner owner = new Owner(Thread.currentThread(), key);
    Entry entry = entries.get(owner);
    if (entry != null && !entry.abandoned) {
      reenter(owner, entry);
      return;
    }
    if (entry != null) {
      discard(owner, entry);
    }
    try {
      entries.put(owner, new Entry(holdInTurn(key, timeout)));
      lastFailure.set(null);
    } catch (ZklockException e) {
      // The initiator hides errors and retries at once, so say each new one here.
      if (!(e instanceof LockTimeoutException)
          && !e.reason().equals(lastFailure.getAndSet(e.reason()))) {
        LOG.log(System.Logger.Level.WARNING, "cannot take {0}: {1}", lockName, e.getMessage());
      }
      throw e;
    }
  }

  private Hold holdInTurn(String key, Duration timeout) throws InterruptedException {
    long started = System.nanoTime();
    if (!turns.take(key, timeout)) {
      throw new LockTimeoutException(
          new Cause("Queued", "another thread of this process has the key " + key));
    }
    try {
      Duration left = timeout;
      if (timeout != null && !timeout.isZero()) {
        // Zero would be a try, over which the sidecar may take much longer.
        left = Duration.ofNanos(Math.max(1, timeout.toNanos() - (System.nanoTime() - started)));
      }
      return client.hold(HoldRequest.of(lockName, key).withTimeout(left).withGrace(grace));
    } catch (InterruptedException | RuntimeException | Error e) {
      turns.end(key);
      throw e;
    }
  }

  /** An initiator's heartbeat is a reentry, and only its failure makes a leader stop. */
  private void reenter(Owner owner, Entry entry) {
    if (entry.hold.isStopping()) {
      if (Initiator.isCalling()) {
        abandon(owner, entry);
        throw new LockLostException(entry.hold.stopping().toCompletableFuture().join());
      }
      entry.hold.check();
    }
    entry.depth++;
  }

  /** Keeps the lock until the initiator has told its candidate: it then locks again, or returns. */
  private void abandon(Owner owner, Entry entry) {
    entry.abandoned = true;
    Initiator.afterItLeaves(() -> entries.get(owner) != entry, () -> discard(owner, entry));
  }

  private void discard(Owner owner, Entry entry) {
    try {
      handBack(owner, entry);
    } catch (LockLostException ignored) {
      // The initiator no longer leads.
    }
  }

  private void handBack(Owner owner, Entry entry) {
    if (entries.remove(owner, entry)) {
      try {
        entry.hold.close();
      } finally {
        turns.end(owner.key());
      }
    }
  }

  private final class KeyLock implements Lock {
    private final String key;

    KeyLock(String key) {
      this.key = key;
    }

    @Override
    public void lock() {
      acquireUninterruptibly(null);
    }

    @Override
    public void lockInterruptibly() throws InterruptedException {
      acquire(key, null);
    }

    @Override
    public boolean tryLock() {
      try {
        acquireUninterruptibly(Duration.ZERO);
        return true;
      } catch (LockTimeoutException | LockLostException e) {
        return false;
      }
    }

    @Override
    public boolean tryLock(long time, TimeUnit unit) throws InterruptedException {
      try {
        acquire(key, Duration.ofNanos(Math.max(0, unit.toNanos(time))));
        return true;
      } catch (LockTimeoutException | LockLostException e) {
        return false;
      }
    }

    @Override
    public void unlock() {
      Entry entry = ownEntry(key);
      if (--entry.depth > 0) {
        return;
      }
      Owner owner = new Owner(Thread.currentThread(), key);
      if (Initiator.isCalling()) {
        abandon(owner, entry);
      } else {
        handBack(owner, entry);
      }
    }

    @Override
    public Condition newCondition() {
      throw new UnsupportedOperationException("zklock's locks have no conditions");
    }

    private void acquireUninterruptibly(Duration timeout) {
      boolean interrupted = false;
      try {
        while (true) {
          try {
            acquire(key, timeout);
            return;
          } catch (InterruptedException e) {
            interrupted = true;
          }
        }
      } finally {
        if (interrupted) {
          Thread.currentThread().interrupt();
        }
      }
    }
  }
}
