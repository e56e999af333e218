package dev.zklock;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.time.Duration;
import java.util.List;
import org.junit.jupiter.api.Test;

class ScheduleTest {
  private static final Event FIRST = holding(10_000, 20_000);
  private static final Duration HOUR = Duration.ofHours(1);
  private static final Duration TEN_SECONDS = Duration.ofSeconds(10);

  @Test
  void leaseThatRunsDownPutsOffTheStop() {
    assertEquals(19_400, stopAt(null, null, FIRST, holding(17_000, 20_000)));
    assertEquals(19_400, stopAt(HOUR, HOUR, FIRST, releasing(17_000, 20_000)));
  }

  @Test
  void earlierEndNeverDoes() {
    assertEquals(18_000, stopAt(null, null, FIRST, holding(17_000, 19_500)));
  }

  @Test
  void endThatNothingWillRenewKeepsItsMargin() {
    assertEquals(18_000, stopAt(null, TEN_SECONDS, FIRST, holding(17_000, 20_000)));
    assertEquals(
        19_000,
        stopAt(TEN_SECONDS, null, FIRST, releasing(11_000, 21_000), releasing(18_000, 21_000)));
    assertEquals(18_000, stopAt(HOUR, null, releasing(10_000, 20_000), releasing(17_000, 20_000)));
  }

  private static long stopAt(Duration grace, Duration ttl, Event first, Event... later) {
    Schedule schedule = new Schedule(first, grace, ttl, first.madeAt());
    for (Event event : later) {
      schedule.renew(event, event.madeAt());
    }
    return schedule.stopAt() + BootClock.RESOLUTION_MS;
  }

  private static Event holding(long madeAt, long end) {
    return new Event("id", List.of(7L), false, true, end - madeAt, end, null);
  }

  private static Event releasing(long madeAt, long end) {
    return new Event("id", List.of(7L), true, true, end - madeAt, end, null);
  }
}
