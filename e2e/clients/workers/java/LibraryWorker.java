package dev.zklock.e2e;

import dev.zklock.Client;
import dev.zklock.HoldRequest;
import java.io.IOException;
import java.lang.management.ManagementFactory;
import java.util.StringJoiner;
import java.util.function.Consumer;

/** The worker of the conformance suite. */
final class LibraryWorker implements Consumer<Line> {
  private final Client client;
  private final boolean closeable;
  private Call call;

  LibraryWorker(Client client, boolean closeable) {
    this.client = client;
    this.closeable = closeable;
  }

  @Override
  public void accept(Line line) {
    switch (line.verb()) {
      case "hold", "lead" -> {
        call = new Call(client, closeable, line);
        call.start();
      }
      case "return" -> call.order(Call.Order.RETURN);
      case "throw" -> call.order(Call.Order.THROW);
      case "nest" -> call.order(Call.Order.NEST);
      case "cancel" -> call.cancel();
      case "cycle" -> cycle(line);
      case "clock" -> Line.say("clock", "wall", System.currentTimeMillis() / 1000);
      case "measure" -> {
        System.gc();
        long heap = ManagementFactory.getMemoryMXBean().getHeapMemoryUsage().getUsed();
        Line.say(
            "measured",
            "heap",
            heap,
            "threads",
            ManagementFactory.getThreadMXBean().getThreadCount());
      }
      default -> throw new IllegalArgumentException("unknown verb " + line.verb());
    }
  }

  private void cycle(Line line) {
    String lock = line.get("lock");
    StringJoiner times = new StringJoiner(",");
    try (BareClient bare = line.get("how").equals("bare") ? new BareClient() : null) {
      for (int left = Integer.parseInt(line.get("count")); left > 0; left--) {
        long start = System.nanoTime();
        if (bare != null) {
          bare.holdAndRelease(lock);
        } else if (closeable) {
          client.hold(HoldRequest.of(lock)).close();
        } else {
          client.hold(HoldRequest.of(lock), grant -> null);
        }
        times.add(Long.toString(System.nanoTime() - start));
      }
      Line.say("cycled", "ns", times);
    } catch (IOException | InterruptedException | RuntimeException e) {
      Main.sayFailed(e);
    }
  }
}
