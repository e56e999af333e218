package dev.zklock;

import java.io.IOException;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;

/** What a `zklock run` tells the program below it. */
final class Wrapper {
  private Wrapper() {}

  /** Tells whether it holds this lock for this program. A malformed variable tells nothing. */
  static boolean holds(Path socket, String name) {
    String listed = System.getenv("ZKLOCK_HELD");
    try {
      if (listed != null && Json.parse(listed) instanceof List<?> runs) {
        String own = socket.toRealPath().toString();
        return runs.stream()
            .filter(run -> own.equals(Json.field(run, "socket")))
            .flatMap(run -> Json.list(run, "locks").stream())
            .map(held -> held instanceof Map<?, ?> map ? map.get("lock") : null)
            .anyMatch(
                lock -> name.equals(Json.field(lock, "name")) && Json.field(lock, "key") == null);
      }
      return false;
    } catch (IOException | IllegalArgumentException e) {
      return false;
    }
  }
}
