package dev.zklock;

import java.io.IOException;
import java.net.SocketTimeoutException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayDeque;
import java.util.Deque;

/** Requests to one socket, over a pool of idle connections. */
final class Sidecar {
  private static final int MOST_IDLE = 8;
  private static final int LONGEST_PATH_BYTES = 106;
  private static final int FILE_TYPE_BITS = 0xf000;
  private static final int SOCKET_TYPE = 0xc000;

  private final Path socket;
  private final Deque<Connection> idle = new ArrayDeque<>();
  private boolean closed;
  private volatile boolean everReached;

  Sidecar(Path socket) {
    this.socket = socket;
  }

  Path socket() {
    return socket;
  }

  Answer ask(String method, String route, Deadline deadline)
      throws IOException, InterruptedException {
    return finish(send(encode(method, route, "application/json", ""), deadline), deadline);
  }

  /** Asks for events. The caller owns the connection, whose response has its head. */
  Connection stream(String method, String route, String body, Deadline deadline)
      throws IOException, InterruptedException {
    return send(encode(method, route, "text/event-stream", body), deadline);
  }

  /** Reads the rest of a response, and takes the connection back. */
  Answer finish(Connection connection, Deadline deadline) throws IOException, InterruptedException {
    try {
      return new Answer(connection.status(), connection.readBody(deadline));
    } finally {
      release(connection);
    }
  }

  /** Keeps the connection if its response is over, and otherwise closes it. */
  synchronized void release(Connection connection) {
    if (!closed && idle.size() < MOST_IDLE && connection.isReusable()) {
      idle.push(connection);
    } else {
      connection.close();
    }
  }

  synchronized void close() {
    closed = true;
    idle.forEach(Connection::close);
    idle.clear();
  }

  private synchronized Connection takeIdle() {
    return idle.poll();
  }

  private Connection send(byte[] request, Deadline deadline)
      throws IOException, InterruptedException {
    for (Connection pooled = takeIdle(); pooled != null; pooled = takeIdle()) {
      try {
        return exchange(pooled, request, deadline);
      } catch (SocketTimeoutException e) {
        throw e;
      } catch (IOException ignored) {
        // It went stale while it was idle. Every request of this library is safe to repeat.
      }
    }
    return exchange(connect(deadline), request, deadline);
  }

  private static Connection exchange(Connection connection, byte[] request, Deadline deadline)
      throws IOException, InterruptedException {
    try {
      connection.exchange(request, deadline);
      return connection;
    } catch (IOException | InterruptedException | RuntimeException e) {
      connection.close();
      throw e;
    }
  }

  private Connection connect(Deadline deadline) throws IOException, InterruptedException {
    try {
      Connection connection = Connection.open(socket, deadline);
      everReached = true;
      return connection;
    } catch (IOException e) {
      if (!everReached) {
        requireSocket();
        // Its sidecar is restarting, and will remove the socket for a moment.
        everReached = true;
      }
      throw e;
    }
  }

  /** Fails if no wait can help. To connect to a file or a folder fails just as to a dead socket. */
  private void requireSocket() {
    if (!isSocket()) {
      throw noSocket(
          "there is no socket at "
              + socket
              + ": give the pod the label zklock.dev/lock, or set ZKLOCK_SOCKET to the socket"
              + " of a `zklock serve`");
    }
    if (!Files.isWritable(socket)) {
      throw noSocket(
          "this user may not open the socket at " + socket + ": give it write permission");
    }
    if (socket.toString().getBytes(StandardCharsets.UTF_8).length > LONGEST_PATH_BYTES) {
      throw noSocket("the path " + socket + " is too long for a socket: use a shorter one");
    }
  }

  private boolean isSocket() {
    try {
      return ((int) Files.getAttribute(socket, "unix:mode") & FILE_TYPE_BITS) == SOCKET_TYPE;
    } catch (IOException | UnsupportedOperationException e) {
      return false;
    }
  }

  private static NoSidecarException noSocket(String detail) {
    return new NoSidecarException(new Cause("NoSocket", detail));
  }

  private static byte[] encode(String method, String route, String accept, String body) {
    int length = body.getBytes(StandardCharsets.UTF_8).length;
    String head =
        method
            + " "
            + route
            + " HTTP/1.1\r\nHost: zklock\r\nAccept: "
            + accept
            + "\r\nContent-Length: ";
    return (head + length + "\r\n\r\n" + body).getBytes(StandardCharsets.UTF_8);
  }
}
