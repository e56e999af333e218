package dev.zklock;

import java.io.IOException;
import java.nio.channels.SelectionKey;
import java.time.Duration;

/** Follows the stream of one grant, and ends the grant when the stream or the clock says so. */
final class Renewals implements Hold.Source {
  /** The sidecar answers a DELETE within 2 s. */
  private static final Duration HAND_BACK_PATIENCE = Duration.ofSeconds(3);

  private static final Cause EXPIRED =
      new Cause(
          "PromiseExpired",
          "the promise was not renewed in time: a grace or a ttl ran out, or the sidecar is frozen,"
              + " starved or cut off");
  private static final Cause GRANTED_ANEW =
      new Cause(
          "StaleToken",
          "the lock was lost and then granted anew, with another token: start the work again");

  private final Sidecar sidecar;
  private final Watcher watcher;
  private final Target target;
  private final Connection stream;
  private final Event granted;
  private final Hold hold;
  private final Schedule schedule;

  /** Null once the stream is no longer read. It stays open all the same, until the work is over. */
  private SelectionKey key;

  Renewals(
      Sidecar sidecar,
      Watcher watcher,
      Target target,
      Connection stream,
      Event granted,
      Schedule schedule) {
    this.sidecar = sidecar;
    this.watcher = watcher;
    this.target = target;
    this.stream = stream;
    this.granted = granted;
    hold = new Hold(granted.tokens(), this, watcher.signals());
    this.schedule = schedule;
  }

  synchronized Hold start() throws IOException {
    if (granted.releasing()) {
      hold.beginStop(granted.cause());
    }
    key = watcher.add(this, stream);
    return hold;
  }

  long stopAt() {
    return schedule.stopAt();
  }

  /**
   * Reads the clock first and the stream second, so that a renewal which had come by then always
   * counts.
   */
  @Override
  public synchronized void refresh() {
    if (key == null) {
      return;
    }
    try {
      long before = BootClock.now();
      for (Event event = stream.pollEvent(); event != null; event = stream.pollEvent()) {
        if (!event.held() || !event.tokens().equals(granted.tokens())) {
          end(event.held() ? GRANTED_ANEW : event.cause());
          return;
        }
        schedule.renew(event, BootClock.now());
        if (event.releasing()) {
          hold.beginStop(event.cause());
        }
      }
      if (before >= stopAt()) {
        end(EXPIRED);
      }
    } catch (IOException e) {
      abandon(e);
    } catch (ZklockException e) {
      end(new Cause(e.reason(), e.detail()));
    }
  }

  /** Ends the grant because nothing can renew it. */
  synchronized void abandon(Throwable error) {
    end(
        new Cause(
            "SidecarGone",
            "the stream from "
                + sidecar.socket()
                + " broke ("
                + error.getMessage()
                + "): see the sidecar's log"));
  }

  @Override
  public void handBack(boolean stopping) {
    stopReading();
    boolean interrupted = Thread.interrupted();
    try {
      target.handBack(granted, stopping, Deadline.after(HAND_BACK_PATIENCE));
    } catch (InterruptedException e) {
      interrupted = true;
    } catch (IOException ignored) {
      // Closing the stream hands the promise back too.
    } finally {
      sidecar.release(stream);
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  private void end(Cause cause) {
    hold.end(cause);
    stopReading();
  }

  private synchronized void stopReading() {
    if (key != null) {
      watcher.remove(this, key);
      key = null;
    }
  }
}
