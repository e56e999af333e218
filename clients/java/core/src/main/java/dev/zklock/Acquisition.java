package dev.zklock;

import java.io.IOException;
import java.net.SocketTimeoutException;
import java.time.Duration;
import java.util.Set;
import java.util.concurrent.TimeUnit;

/** One wait for a grant, on the caller's thread and through restarts of the sidecar. */
final class Acquisition {
  private static final Duration RETRY_PAUSE = Duration.ofMillis(100);

  /**
   * While ZooKeeper is silent the sidecar answers up to 1 s after a timeout, and up to 10 s after a
   * try.
   */
  private static final Duration LATE_ANSWER = Duration.ofSeconds(3);

  private static final Duration LATE_ANSWER_TO_TRY = Duration.ofSeconds(12);

  /** The sidecar has yet to find out who is in the way, if anyone. */
  private static final Set<String> UNDECIDED = Set.of("Connecting", "Joining", "NotAttached");

  private static final Cause READ_TOO_LATE =
      new Cause(
          "PromiseExpired",
          "the lock was granted, but its promise was nearly over when it was read: try again, or"
              + " wait longer");

  private final Sidecar sidecar;
  private final Watcher watcher;
  private final Target target;
  private final Duration timeout;
  private final Duration grace;
  private final Deadline deadline;

  /** When to give up on a sidecar that has said neither yes nor no. */
  private final Deadline answerDeadline;

  /** What the current stream last gave as the reason for waiting, or null. */
  private Cause obstacle;

  Acquisition(Sidecar sidecar, Watcher watcher, Target target, Duration timeout, Duration grace) {
    this.sidecar = sidecar;
    this.watcher = watcher;
    this.target = target;
    this.timeout = timeout;
    this.grace = Duration.ZERO.equals(grace) ? null : grace;
    deadline = Deadline.after(timeout);
    answerDeadline =
        deadline.plus(Duration.ZERO.equals(timeout) ? LATE_ANSWER_TO_TRY : LATE_ANSWER);
  }

  Hold await() throws InterruptedException {
    if (Thread.interrupted()) {
      throw new InterruptedException("interrupted before asking for a lock");
    }
    while (true) {
      ZklockException failure;
      try {
        Hold hold = attempt();
        if (hold != null) {
          return hold;
        }
        failure = new LockTimeoutException(obstacle);
      } catch (SocketTimeoutException e) {
        failure = obstacle == null ? sidecarGone(e) : new LockTimeoutException(obstacle);
      } catch (IOException e) {
        failure = sidecarGone(e);
      }
      TimeUnit.NANOSECONDS.sleep(Math.min(RETRY_PAUSE.toNanos(), deadline.left().toNanos()));
      if (deadline.isOver()) {
        throw failure;
      }
    }
  }

  /** Gives null if the grant was ending before the work could start. */
  private Hold attempt() throws IOException, InterruptedException {
    obstacle = null;
    long askedAt = BootClock.now();
    Connection stream = target.open(timeoutLeft(), grace, answerDeadline);
    if (!Answer.isSuccess(stream.status())) {
      throw sidecar.finish(stream, answerDeadline).refusal();
    }
    Hold hold = null;
    try {
      hold = awaitGrant(stream, askedAt);
      return hold;
    } finally {
      if (hold == null) {
        stream.close();
      }
    }
  }

  /** Only a try asks for zero, since the sidecar may take longer over one. */
  private Duration timeoutLeft() {
    if (timeout == null || timeout.isZero()) {
      return timeout;
    }
    Duration left = deadline.left();
    return left.isZero() ? Duration.ofMillis(1) : left;
  }

  private Hold awaitGrant(Connection stream, long askedAt)
      throws IOException, InterruptedException {
    while (true) {
      boolean decided = obstacle != null && !UNDECIDED.contains(obstacle.reason());
      Event event = stream.awaitLatestEvent(decided ? deadline : answerDeadline);
      obstacle = event.cause();
      if (target.mustAskAgain(event)) {
        return null;
      }
      if (event.held()) {
        long now = BootClock.now();
        event.checkClock(askedAt, now);
        if (now < event.stopAt(now)) {
          Schedule schedule = new Schedule(event, grace, target.ttl(), now);
          return new Renewals(sidecar, watcher, target, stream, event, schedule).start();
        }
        obstacle = READ_TOO_LATE;
      }
    }
  }

  private NoSidecarException sidecarGone(IOException error) {
    NoSidecarException gone =
        new NoSidecarException(
            new Cause(
                "SidecarGone",
                "no sidecar answers at "
                    + sidecar.socket()
                    + " ("
                    + error.getMessage()
                    + "): see whether it runs, and its log"));
    gone.initCause(error);
    return gone;
  }
}
