package dev.zklock.e2e;

import dev.zklock.Cause;
import dev.zklock.Client;
import dev.zklock.Grant;
import dev.zklock.Hold;
import dev.zklock.HoldRequest;
import dev.zklock.LeadRequest;
import dev.zklock.LockLostException;
import dev.zklock.LockSpec;
import dev.zklock.ZklockException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.stream.Collectors;

/** One call of {@code hold} or {@code lead}, on a thread of its own. */
final class Call {
  private final Client client;
  private final boolean closeable;
  private final Line line;
  private final Thread thread = new Thread(this::run, "call");
  private final BlockingQueue<Order> orders = new LinkedBlockingQueue<>();
  private CompletableFuture<Void> saidStopping = CompletableFuture.completedFuture(null);
  private volatile boolean cancelled;
  private boolean interrupted;

  /**
   * What the running work is told. Only the closeable form gets {@code ENDED}, in place of an
   * interrupt.
   */
  enum Order {
    RETURN,
    THROW,
    NEST,
    ENDED
  }

  Call(Client client, boolean closeable, Line line) {
    this.client = client;
    this.closeable = closeable;
    this.line = line;
  }

  void start() {
    thread.start();
  }

  void order(Order order) {
    orders.add(order);
  }

  void cancel() {
    cancelled = true;
    thread.interrupt();
  }

  private void run() {
    Exception failure = null;
    try {
      call();
    } catch (InterruptedException | RuntimeException e) {
      failure = e;
    }
    saidStopping.join();
    if (Thread.interrupted() && !cancelled) {
      failure = new IllegalStateException("the library's interrupt leaked out of the call");
    }
    if (failure == null) {
      Line.say("done");
    } else {
      Main.sayFailed(failure);
    }
  }

  private void call() throws InterruptedException {
    boolean leads = line.verb().equals("lead");
    if (closeable) {
      try (Hold hold = leads ? client.lead(leadRequest()) : client.hold(holdRequest())) {
        hold.ended().thenRun(() -> order(Order.ENDED));
        work(hold);
      }
    } else if (leads) {
      client.lead(leadRequest(), this::work);
    } else {
      client.hold(holdRequest(), this::work);
    }
  }

  private Void work(Grant grant) throws InterruptedException {
    long started = System.nanoTime();
    Line.say("granted", "tokens", tokens(grant));
    if ("poll".equals(line.get("work"))) {
      return poll(grant, started);
    }
    saidStopping = grant.stopping().thenAccept(Call::sayStopping).toCompletableFuture();
    boolean obeys = !"ignore".equals(line.get("work"));
    try {
      while (true) {
        Order order = nextOrder();
        if (order == Order.THROW) {
          throw new IllegalStateException("the work failed, as it was told to");
        }
        if (order == Order.RETURN) {
          return null;
        }
        if (order == Order.NEST) {
          holdAgain();
          continue;
        }
        Line.say("ended", "reason", reason(grant));
        if (obeys && cancelled) {
          throw new InterruptedException("the caller gave up");
        }
        if (obeys) {
          return null;
        }
      }
    } finally {
      Line.say("returned");
      // Careful work puts an interrupt back, and the library must still take its own away.
      if (interrupted) {
        thread.interrupt();
      }
    }
  }

  /** Spins beside four other threads until the grant ends. Each form reads it in another way. */
  private Void poll(Grant grant, long started) {
    AtomicBoolean over = new AtomicBoolean();
    for (int i = 0; i < 4; i++) {
      new Thread(
              () -> {
                while (!over.get()) {
                  Thread.onSpinWait();
                }
              })
          .start();
    }
    CompletableFuture<Cause> ended = grant.ended().toCompletableFuture();
    long working = started;
    for (long noted = started;
        closeable ? !ended.isDone() : grant.isHeld();
        noted = System.nanoTime()) {
      working = noted;
    }
    over.set(true);
    Line.say("ended", "reason", reason(grant), "working", working);
    Line.say("returned");
    return null;
  }

  private void holdAgain() throws InterruptedException {
    try {
      Line.say("nested", "tokens", client.hold(holdRequest(), Call::tokens));
    } catch (ZklockException e) {
      Line.say("nested", "kind", Main.kind(e), "reason", e.reason());
    }
  }

  private static String tokens(Grant grant) {
    return grant.tokens().stream().map(String::valueOf).collect(Collectors.joining(","));
  }

  private Order nextOrder() {
    try {
      return orders.take();
    } catch (InterruptedException e) {
      interrupted = true;
      return Order.ENDED;
    }
  }

  private static void sayStopping(Cause cause) {
    if (!cause.reason().equals("Released")) {
      Line.say("stopping");
    }
  }

  private static String reason(Grant grant) {
    try {
      grant.check();
      return "Cancelled";
    } catch (LockLostException e) {
      return e.reason();
    }
  }

  private LeadRequest leadRequest() {
    return LeadRequest.defaults()
        .withTimeout(line.duration("timeout"))
        .withGrace(line.duration("grace"));
  }

  private HoldRequest holdRequest() {
    List<LockSpec> locks = new ArrayList<>();
    for (Map.Entry<String, String> field : line.fields()) {
      int last = locks.size() - 1;
      if (field.getKey().equals("lock")) {
        locks.add(LockSpec.of(field.getValue()));
      } else if (field.getKey().equals("key")) {
        locks.set(
            last, new LockSpec(locks.get(last).name(), field.getValue(), locks.get(last).access()));
      } else if (field.getKey().equals("access") && field.getValue().equals("read")) {
        locks.set(last, locks.get(last).forReading());
      }
    }
    return HoldRequest.of(locks.toArray(LockSpec[]::new))
        .withOwner(line.get("owner"))
        .withTimeout(line.duration("timeout"))
        .withGrace(line.duration("grace"));
  }
}
