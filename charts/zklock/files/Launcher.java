import io.netty.buffer.ByteBufAllocator;
import io.netty.channel.embedded.EmbeddedChannel;
import io.netty.handler.ssl.SslContext;
import io.netty.handler.ssl.SslContextBuilder;
import io.netty.handler.ssl.SslHandler;
import io.netty.handler.ssl.SslProvider;
import io.netty.handler.ssl.util.InsecureTrustManagerFactory;
import java.io.FileInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.util.Properties;
import javax.net.ssl.SSLException;
import org.apache.zookeeper.common.ClientX509Util;
import org.apache.zookeeper.common.ZKConfig;
import org.apache.zookeeper.server.quorum.QuorumPeerMain;

/**
 * Starts a ZooKeeper server, with OpenSSL for its clients' handshakes if that works in this image.
 *
 * <p>A line in zoo.cfg cannot say "if", and a server whose OpenSSL does not work passes its probes and drops every
 * client. The library may not load. The one of ZooKeeper 3.9.0 to 3.9.4 loads, and then finds no key for TLS 1.3.
 *
 * <p>Images have no compiler, so the chart carries Launcher.class too. After a change, run this in this folder:
 *
 * <pre>javac --release 11 -g:none -proc:none -classpath "$HOME/.cache/zklock/jars/zookeeper/*" Launcher.java</pre>
 */
public final class Launcher {
    public static void main(String[] arguments) throws IOException {
        Properties lines = new Properties();
        try (InputStream file = new FileInputStream(arguments[0])) {
            lines.load(file);
        }
        if (lines.containsKey("ssl.keyStore.location") && !lines.containsKey("ssl.sslProvider")) {
            try {
                shakeHands(withOpenSsl(lines));
                System.setProperty("zookeeper.ssl.sslProvider", "OPENSSL");
                System.out.println("Clients' handshakes use OpenSSL");
            } catch (Exception | LinkageError failure) {
                System.out.println("Clients' handshakes use Java's slower TLS, because OpenSSL failed: " + failure);
            }
        }
        QuorumPeerMain.main(arguments);
    }

    /** The server's side of TLS as ZooKeeper would make it, except that it asks for no certificate. */
    private static SslContext withOpenSsl(Properties lines) throws Exception {
        ZKConfig config = new ZKConfig();
        for (String key : lines.stringPropertyNames()) {
            config.setProperty("zookeeper." + key, lines.getProperty(key).trim());
        }
        config.setProperty("zookeeper.ssl.sslProvider", "OPENSSL");
        config.setProperty("zookeeper.ssl.clientAuth", "none");
        try (ClientX509Util tls = new ClientX509Util()) {
            return tls.createNettySslContextForServer(config);
        }
    }

    /** Both sides are in memory, so the client has nobody to verify. */
    private static void shakeHands(SslContext serverSide) throws SSLException {
        SslContext clientSide = SslContextBuilder.forClient()
            .sslProvider(SslProvider.OPENSSL)
            .trustManager(InsecureTrustManagerFactory.INSTANCE)
            .build();
        SslHandler handler = serverSide.newHandler(ByteBufAllocator.DEFAULT);
        EmbeddedChannel server = new EmbeddedChannel(handler);
        EmbeddedChannel client = new EmbeddedChannel(clientSide.newHandler(ByteBufAllocator.DEFAULT));
        while (!handler.handshakeFuture().isSuccess()) {
            if (!deliver(client, server) && !deliver(server, client)) {
                throw new SSLException("a handshake did not finish");
            }
        }
    }

    /** Whether there was a message. It throws what the receiver objects to. */
    private static boolean deliver(EmbeddedChannel sender, EmbeddedChannel receiver) {
        Object message = sender.readOutbound();
        if (message != null) {
            receiver.writeInbound(message);
        }
        return message != null;
    }
}
