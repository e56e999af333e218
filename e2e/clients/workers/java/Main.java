package dev.zklock.e2e;

import dev.zklock.Client;
import dev.zklock.LockLostException;
import dev.zklock.LockTimeoutException;
import dev.zklock.NoSidecarException;
import dev.zklock.ZklockException;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.function.Consumer;

/** The workers. The argument is none, {@code closeable}, {@code spring} or {@code shedlock}. */
public final class Main {
  private Main() {}

  /** Obeys the input, and exits at its end. */
  public static void main(String[] args) throws IOException {
    Client client = Client.create();
    String form = args.length == 0 ? "callback" : args[0];
    Consumer<Line> worker =
        switch (form) {
          case "callback" -> new LibraryWorker(client, false);
          case "closeable" -> new LibraryWorker(client, true);
          case "spring" -> new SpringWorker(client);
          case "shedlock" -> new ShedLockWorker(client);
          default -> throw new IllegalArgumentException("unknown form " + form);
        };
    Line.say("ready");
    try {
      BufferedReader input =
          new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
      for (String text = input.readLine(); text != null; text = input.readLine()) {
        worker.accept(Line.parse(text));
      }
    } catch (RuntimeException e) {
      e.printStackTrace();
      System.exit(1);
    }
    System.exit(0);
  }

  static void sayFailed(Throwable error) {
    if (error instanceof ZklockException own) {
      Line.say("failed", "kind", kind(own), "reason", own.reason(), "detail", own.detail());
    } else {
      String kind = error instanceof InterruptedException ? "cancelled" : "work";
      Line.say(
          "failed",
          "kind",
          kind,
          "reason",
          error.getClass().getSimpleName(),
          "detail",
          error.getMessage());
    }
  }

  static String kind(ZklockException error) {
    if (error instanceof LockLostException) {
      return "lost";
    }
    if (error instanceof LockTimeoutException) {
      return "timeout";
    }
    return error instanceof NoSidecarException ? "nosocket" : "refused";
  }
}
