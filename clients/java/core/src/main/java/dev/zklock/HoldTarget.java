package dev.zklock;

import java.io.IOException;
import java.time.Duration;
import java.util.StringJoiner;

/** Locks that are taken on demand. */
record HoldTarget(Sidecar sidecar, HoldRequest request) implements Target {
  @Override
  public Connection open(Duration timeout, Duration grace, Deadline deadline)
      throws IOException, InterruptedException {
    StringJoiner locks = new StringJoiner(",", "[", "]");
    for (LockSpec lock : request.locks()) {
      StringJoiner entry = new StringJoiner(",", "{", "}");
      add(entry, "name", lock.name());
      add(entry, "key", lock.key());
      add(entry, "access", lock.access() == LockSpec.Access.READ ? "read" : "write");
      locks.add(entry.toString());
    }
    StringJoiner body = new StringJoiner(",", "{", "}").add("\"locks\":" + locks);
    add(body, "timeout", timeout);
    add(body, "grace", grace);
    add(body, "ttl", request.ttl());
    add(body, "owner", request.owner());
    if (request.data() != null) {
      body.add("\"data\":" + request.data());
    }
    return sidecar.stream("POST", "/v1/holds", body.toString(), deadline);
  }

  @Override
  public Duration ttl() {
    return request.ttl();
  }

  /**
   * A hold is never granted twice. An owner that asked again in its own grace would wait for
   * itself.
   */
  @Override
  public boolean mustAskAgain(Event event) {
    boolean hasOwner = request.owner() != null && !request.owner().isEmpty();
    return !event.held() || event.releasing() && !hasOwner;
  }

  /**
   * Closing the stream would do too, but a try that followed at once could still find the znode.
   */
  @Override
  public void handBack(Event granted, boolean stopping, Deadline deadline)
      throws IOException, InterruptedException {
    sidecar.ask("DELETE", "/v1/holds/" + granted.id(), deadline);
  }

  private static void add(StringJoiner object, String name, Duration value) {
    if (value != null) {
      add(object, name, Durations.format(value));
    }
  }

  private static void add(StringJoiner object, String name, String value) {
    if (value != null) {
      object.add(Json.quote(name) + ":" + Json.quote(value));
    }
  }
}
