package dev.zklock;

import java.io.IOException;
import java.net.ProtocolException;
import java.util.Objects;

/** A whole response. */
record Answer(int status, String body) {
  private static final int CONFLICT = 409;

  /** The one conflict that a longer wait would not cure. */
  private static final String UPGRADE_REFUSED = "UpgradeRefused";

  static boolean isSuccess(int status) {
    return status / 100 == 2;
  }

  /** Gives the JSON of a success, and throws for anything else. */
  Object require() throws IOException {
    if (!isSuccess(status)) {
      throw refusal();
    }
    try {
      return Json.parse(body);
    } catch (IllegalArgumentException e) {
      throw new ProtocolException("an answer cannot be read: " + e.getMessage());
    }
  }

  /**
   * Gives the error for the caller.
   *
   * @throws IOException if the sidecar is shutting down, so that its successor should be asked
   */
  ZklockException refusal() throws IOException {
    Cause cause = cause();
    if (cause.reason().equals("ShuttingDown")) {
      throw new IOException(cause.detail());
    }
    if (status == CONFLICT && !cause.reason().equals(UPGRADE_REFUSED)) {
      return new LockTimeoutException(cause);
    }
    return new RefusedException(cause);
  }

  private Cause cause() {
    Object problem;
    try {
      problem = Json.parse(body);
    } catch (IllegalArgumentException e) {
      problem = null;
    }
    return new Cause(
        Objects.requireNonNullElse(Json.field(problem, "reason"), "UnexpectedAnswer"),
        Objects.requireNonNullElse(
            Json.field(problem, "detail"),
            "the answer was HTTP "
                + status
                + " with no explanation: check that the socket is a zklock sidecar's"));
  }
}
