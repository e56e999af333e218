package dev.zklock;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.StandardProtocolFamily;
import java.net.UnixDomainSocketAddress;
import java.nio.ByteBuffer;
import java.nio.channels.ServerSocketChannel;
import java.nio.channels.SocketChannel;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.FutureTask;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.junit.jupiter.api.io.TempDir;

/** What a real sidecar cannot be made to say on cue. The test plays the sidecar. */
@Timeout(30)
class SocketClientTest {
  private static final HoldRequest JOB = HoldRequest.of("job");
  private static final long LONG_MS = 600_000;

  private final List<SocketChannel> accepted = new ArrayList<>();
  private ServerSocketChannel server;
  private Client client;

  @BeforeEach
  void listen(@TempDir Path folder) throws IOException {
    Path socket = folder.resolve("s");
    server =
        ServerSocketChannel.open(StandardProtocolFamily.UNIX)
            .bind(UnixDomainSocketAddress.of(socket));
    client = Client.create(socket);
  }

  @AfterEach
  void hangUp() throws IOException {
    client.close();
    server.close();
    accepted.forEach(Connection::closeQuietly);
  }

  @Test
  void requestCarriesEveryOption() throws Exception {
    HoldRequest request =
        HoldRequest.of(LockSpec.of("job", "").forReading())
            .withTimeout(Duration.ZERO)
            .withGrace(Duration.ofNanos(1))
            .withTtl(Duration.ofMinutes(1))
            .withOwner("me")
            .withData("[1]");
    Future<Hold> call = inBackground(() -> client.hold(request));
    SocketChannel stream = accept();
    assertEquals(
        "{\"locks\":[{\"name\":\"job\",\"key\":\"\",\"access\":\"read\"}],"
            + "\"timeout\":\"0ms\",\"grace\":\"1ms\","
            + "\"ttl\":\"60000ms\",\"owner\":\"me\",\"data\":[1]}",
        read(stream).split("\r\n\r\n")[1]);
    answer(stream, 409, "{\"reason\":\"UpgradeRefused\",\"detail\":\"release first\"}");
    assertEquals(
        RefusedException.class,
        assertThrows(ExecutionException.class, call::get).getCause().getClass());
  }

  @Test
  void refusedGraceIsAnErrorInTheSidecarsWords() throws Exception {
    Future<Hold> call = inBackground(() -> client.hold(JOB.withGrace(Duration.ofSeconds(1))));
    SocketChannel stream = accept();
    read(stream);
    answer(stream, 400, "{\"reason\":\"InvalidRequest\",\"detail\":\"unknown field grace\"}");
    Throwable error = assertThrows(ExecutionException.class, call::get).getCause();
    assertEquals(RefusedException.class, error.getClass());
    assertEquals("unknown field grace (InvalidRequest)", error.getMessage());
  }

  @Test
  void sidecarWhoseClockIsAheadIsRefusedAndHungUpOn() throws Exception {
    Future<Hold> call = inBackground(() -> client.hold(JOB));
    SocketChannel stream = openStream();
    promise(stream, 7, BootClock.now() + 2 * LONG_MS);
    assertEquals(
        ClockMismatchException.class,
        assertThrows(ExecutionException.class, call::get).getCause().getClass());
    assertEquals("", read(stream));
  }

  @Test
  void anotherTokenEndsTheGrant() throws Exception {
    Future<Hold> call = inBackground(() -> client.hold(JOB));
    SocketChannel stream = openStream();
    promise(stream, 7, BootClock.now() + LONG_MS);
    Hold hold = call.get();
    promise(stream, 8, BootClock.now() + LONG_MS);
    assertFalse(hold.isHeld());
    assertEquals("StaleToken", hold.ended().toCompletableFuture().get().reason());
  }

  @Test
  void halfAnEventDoesNotStallTheTimerAndTheStreamStaysOpen() throws Exception {
    Future<Hold> call = inBackground(() -> client.hold(JOB));
    SocketChannel stream = openStream();
    promise(stream, 7, BootClock.now() + LONG_MS);
    Hold hold = call.get();
    // Work must stop with a fifth left, which is in a moment.
    promise(stream, 7, BootClock.now() + LONG_MS / 5 + 300);
    write(stream, "80\r\ndata: {");
    assertEquals("PromiseExpired", hold.ended().toCompletableFuture().get().reason());
    assertOpen(stream);
  }

  @Test
  void marginDoesNotShrinkWhenTheSameEndIsPromisedAgain() throws Exception {
    Future<Hold> call =
        inBackground(() -> client.hold(JOB.withTtl(Duration.ofMillis(LONG_MS / 5))));
    SocketChannel stream = openStream();
    promise(stream, 7, BootClock.now() + LONG_MS);
    Hold hold = call.get();
    // The ttl nears its end. A fifth of the second would leave 90 s more to work.
    long end = BootClock.now() + LONG_MS / 5 + 300;
    write(stream, event(7, LONG_MS, end) + event(7, LONG_MS / 5, end));
    assertEquals("PromiseExpired", hold.ended().toCompletableFuture().get().reason());
  }

  @Test
  void interruptedThreadKeepsItsStreamAndStillHandsBack() throws Exception {
    CompletableFuture<Boolean> checked = new CompletableFuture<>();
    CompletableFuture<Void> mayReturn = new CompletableFuture<>();
    final Future<Boolean> stillInterrupted =
        inBackground(
            () -> {
              client.hold(
                  JOB,
                  grant -> {
                    Thread.currentThread().interrupt();
                    checked.complete(grant.isHeld());
                    return mayReturn.join();
                  });
              return Thread.interrupted();
            });
    SocketChannel stream = openStream();
    promise(stream, 7, BootClock.now() + LONG_MS);
    assertTrue(checked.get());
    assertOpen(stream);
    mayReturn.complete(null);
    SocketChannel second = accept();
    assertTrue(read(second).startsWith("DELETE /v1/holds/ab "));
    answer(second, 204, "");
    assertTrue(stillInterrupted.get());
    assertEquals("", read(stream));
  }

  private static <T> Future<T> inBackground(Callable<T> call) {
    FutureTask<T> task = new FutureTask<>(call);
    Thread thread = new Thread(task);
    thread.setDaemon(true);
    thread.start();
    return task;
  }

  private SocketChannel accept() throws IOException {
    SocketChannel channel = server.accept();
    accepted.add(channel);
    return channel;
  }

  private SocketChannel openStream() throws IOException {
    SocketChannel stream = accept();
    read(stream);
    write(stream, "HTTP/1.1 201 Created\r\ntransfer-encoding: chunked\r\n\r\n");
    return stream;
  }

  private static void promise(SocketChannel stream, long token, long end) throws IOException {
    write(stream, event(token, LONG_MS, end));
  }

  private static String event(long token, long length, long end) {
    String event =
        "data: {\"id\":\"ab\",\"locks\":[{\"token\":\""
            + token
            + "\"}],\"state\":\"held\",\"held\":true,"
            + "\"validForMs\":"
            + length
            + ",\"validUntilBootMs\":"
            + end
            + "}\n\n";
    return Integer.toHexString(event.length()) + "\r\n" + event + "\r\n";
  }

  private static void answer(SocketChannel channel, int status, String body) throws IOException {
    write(
        channel,
        "HTTP/1.1 " + status + " \r\ncontent-length: " + body.length() + "\r\n\r\n" + body);
  }

  private static void assertOpen(SocketChannel stream) throws IOException {
    stream.configureBlocking(false);
    assertEquals(0, stream.read(ByteBuffer.allocate(1)));
    stream.configureBlocking(true);
  }

  /** Gives the empty text once the client has hung up. */
  private static String read(SocketChannel channel) throws IOException {
    ByteBuffer buffer = ByteBuffer.allocate(4096);
    channel.read(buffer);
    return StandardCharsets.UTF_8.decode(buffer.flip()).toString();
  }

  private static void write(SocketChannel channel, String text) throws IOException {
    channel.write(StandardCharsets.UTF_8.encode(text));
  }
}
