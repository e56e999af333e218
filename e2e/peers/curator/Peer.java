import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import org.apache.curator.framework.CuratorFramework;
import org.apache.curator.framework.CuratorFrameworkFactory;
import org.apache.curator.framework.recipes.locks.Revoker;
import org.apache.curator.retry.RetryForever;

/**
 * Runs Curator clients and recipes as told on stdin, until stdin ends. Lines are fields parted by tabs.
 *
 * <pre>
 * request  TAG NAME VERB ARGUMENT...
 * answer   TAG ok|error TEXT
 * event    * NAME WHAT NANOSECONDS      on CLOCK_MONOTONIC
 * </pre>
 *
 * Each NAME, a client or a recipe, has a thread of its own, since a Curator lock belongs to the thread that took it.
 */
public final class Peer {
    private final Map<String, CuratorFramework> clients = new ConcurrentHashMap<>();
    private final Map<String, Recipe> recipes = new ConcurrentHashMap<>();
    private final Map<String, ExecutorService> threads = new ConcurrentHashMap<>();

    public static void main(String[] arguments) throws Exception {
        Peer peer = new Peer();
        new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8)).lines().forEach(peer::submit);
        System.exit(0);
    }

    private void submit(String line) {
        String[] field = line.split("\t");
        threads.computeIfAbsent(field[1], name -> Executors.newSingleThreadExecutor()).execute(() -> {
            try {
                say(field[0], "ok", String.valueOf(perform(field[1], field[2], field)));
            } catch (Exception error) {
                say(field[0], "error", error.toString().replaceAll("\\s", " "));
            }
        });
    }

    private Object perform(String name, String verb, String[] field) throws Exception {
        Consumer<String> report = what -> say("*", name, what, Long.toString(System.nanoTime()));
        switch (verb) {
            case "connect" -> clients.put(name, connect(field[3], Integer.parseInt(field[4]), report));
            case "disconnect" -> clients.remove(name).close();
            case "revoke" -> Revoker.attemptRevoke(clients.get(name), field[3]);
            case "make" -> recipes.put(
                    name, Recipe.make(clients.get(field[3]), field[4], field[5], field[6], report));
            case "acquire" -> {
                return recipes.get(name).acquire(field[3], Long.parseLong(field[4]));
            }
            case "release" -> recipes.get(name).release(field[3]);
            case "revocable" -> recipes.get(name).makeRevocable(field[3], () -> report.accept("revoked"));
            default -> throw new IllegalArgumentException("unknown verb " + verb);
        }
        return true;
    }

    private static CuratorFramework connect(String servers, int timeoutMs, Consumer<String> report) throws Exception {
        CuratorFramework client = CuratorFrameworkFactory.builder()
                .connectString(servers)
                .sessionTimeoutMs(timeoutMs)
                .connectionTimeoutMs(timeoutMs)
                .ensembleTracker(false) // Stay on the servers that the test chose.
                .retryPolicy(new RetryForever(200))
                .build();
        client.getConnectionStateListenable().addListener((ignored, state) -> report.accept(state.name()));
        client.start();
        if (!client.blockUntilConnected(60, TimeUnit.SECONDS)) {
            client.close();
            throw new IllegalStateException("could not connect to " + servers);
        }
        return client;
    }

    private static void say(String... fields) {
        System.out.println(String.join("\t", fields));
    }
}
