package dev.zklock;

import java.io.IOException;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.time.Duration;

/** The lock that the sidecar contends for by itself. */
final class LeadTarget implements Target {
  private final Sidecar sidecar;
  private String route;

  LeadTarget(Sidecar sidecar) {
    this.sidecar = sidecar;
  }

  @Override
  public Connection open(Duration timeout, Duration grace, Deadline deadline)
      throws IOException, InterruptedException {
    Object identity = sidecar.ask("GET", "/v1/sidecar", deadline).require();
    String name = Json.field(identity, "lock");
    if (name == null || !"true".equals(Json.field(identity, "declared"))) {
      throw new NotDeclaredException(
          new Cause(
              "NotDeclared",
              "the sidecar contends for no lock by itself: give the pod the label zklock.dev/lock"
                  + " without zklock.dev/acquire: on-demand, or take a hold instead"));
    }
    if (Wrapper.holds(sidecar.socket(), name)) {
      throw new RefusedException(
          new Cause(
              "AlreadyLeading",
              "this program runs under `zklock run`, which already leads: use ZKLOCK_TOKEN, or"
                  + " remove zklock.dev/run"));
    }
    route = "/v1/locks/" + URLEncoder.encode(name, StandardCharsets.UTF_8);
    String query = grace == null ? "" : "&grace=" + Durations.format(grace);
    return sidecar.stream("GET", route + "/watch?attach=true" + query, "", deadline);
  }

  /** The stream has a grace, which would keep the lock for nothing. */
  @Override
  public boolean mustAskAgain(Event event) {
    return event.releasing() && event.held();
  }

  /**
   * A step-down names no token, so after a stop has begun it could strike the sidecar's next grant.
   */
  @Override
  public void handBack(Event granted, boolean stopping, Deadline deadline)
      throws IOException, InterruptedException {
    if (!stopping) {
      sidecar.ask("POST", route + "/step-down", deadline);
    }
  }
}
