package dev.zklock.e2e;

import dev.zklock.Client;
import dev.zklock.spring.ZklockLockRegistry;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.Lock;
import java.util.function.Consumer;
import org.springframework.context.support.GenericApplicationContext;
import org.springframework.integration.leader.Context;
import org.springframework.integration.leader.DefaultCandidate;
import org.springframework.integration.support.leader.LockRegistryLeaderInitiator;

/**
 * Spring Integration over the keys of the lock {@code job}.
 *
 * <p>{@code lock}, {@code try}, {@code token} and {@code unlock} run on the named {@code thread},
 * and are answered by {@code done} or {@code failed}. {@code elect} starts an application context
 * with a leader initiator, which says {@code granted} and {@code ended}. {@code yield} and {@code
 * stop} end its leadership. With {@code slow=true} its {@code onRevoked} waits for {@code return}.
 *
 * <p>{@code execute} says {@code granted} inside {@code executeLocked}, and {@code interrupted} if
 * it is, and stays there until {@code return}.
 */
final class SpringWorker implements Consumer<Line> {
  private final ZklockLockRegistry registry;
  private final Map<String, ExecutorService> threads = new HashMap<>();
  private final GenericApplicationContext application = new GenericApplicationContext();

  private final Semaphore mayReturn = new Semaphore(0);

  SpringWorker(Client client) {
    registry = new ZklockLockRegistry(client, "job");
  }

  @Override
  public void accept(Line line) {
    switch (line.verb()) {
      case "elect" -> elect(line);
      case "yield" -> application.getBean(LockRegistryLeaderInitiator.class).getContext().yield();
      case "return" -> mayReturn.release();
      case "stop" -> application.close();
      default ->
          threads
              .computeIfAbsent(line.get("thread"), name -> Executors.newSingleThreadExecutor())
              .execute(() -> answer(line));
    }
  }

  private void answer(Line line) {
    try {
      Line.say("done", "result", use(line));
    } catch (InterruptedException | RuntimeException e) {
      Main.sayFailed(e);
    }
  }

  private Object use(Line line) throws InterruptedException {
    Lock lock = registry.obtain(line.get("key"));
    switch (line.verb()) {
      case "lock" -> lock.lock();
      case "unlock" -> lock.unlock();
      case "try" -> {
        return line.get("timeout") == null
            ? lock.tryLock()
            : lock.tryLock(line.duration("timeout").toMillis(), TimeUnit.MILLISECONDS);
      }
      case "execute" -> registry.executeLocked(line.get("key"), () -> stayInside(line.get("key")));
      case "token" -> {
        return registry.executeLocked(
            line.get("key"), () -> registry.grant(line.get("key")).token());
      }
      default -> throw new IllegalArgumentException("unknown verb " + line.verb());
    }
    return "";
  }

  private void stayInside(String key) {
    Line.say("granted", "tokens", registry.grant(key).token());
    try {
      mayReturn.acquire();
    } catch (InterruptedException e) {
      Line.say("interrupted");
      mayReturn.acquireUninterruptibly();
    }
  }

  private void elect(Line line) {
    String role = line.get("key");
    DefaultCandidate candidate =
        new DefaultCandidate("worker", role) {
          @Override
          public void onGranted(Context context) {
            // A lock that a callback takes is an ordinary one.
            Lock inCallback = registry.obtain("callback");
            inCallback.lock();
            inCallback.unlock();
            Line.say("granted", "tokens", registry.grant(role).token());
          }

          @Override
          public void onRevoked(Context context) {
            Line.say("ended");
            if (line.get("slow") != null) {
              mayReturn.acquireUninterruptibly();
            }
          }
        };
    application.registerBean(
        LockRegistryLeaderInitiator.class,
        () -> new LockRegistryLeaderInitiator(registry, candidate));
    application.refresh();
  }
}
