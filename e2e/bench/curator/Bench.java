import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.stream.Collectors;
import org.apache.curator.framework.CuratorFramework;
import org.apache.curator.framework.CuratorFrameworkFactory;
import org.apache.curator.framework.recipes.locks.InterProcessMutex;
import org.apache.curator.retry.ExponentialBackoffRetry;

/** Answers the commands that workers.py describes, with Curator's InterProcessMutex. */
public final class Bench {
    private static final int TIMEOUT_MS = 40_000;

    private final Map<String, CuratorFramework> shared = new HashMap<>();
    private final Map<String, Line> lines = new HashMap<>();
    private final ExecutorService callers = Executors.newCachedThreadPool();
    private int cycles;

    /** A Curator lock belongs to the thread that took it, so each contender has one. */
    private record Contender(InterProcessMutex mutex, ExecutorService thread) {}

    private record Grant(Contender contender, long at) {}

    private static final class Line {
        final BlockingQueue<Grant> grants = new LinkedBlockingQueue<>();
        Contender holder;

        void join(Contender contender) {
            contender.thread.execute(() -> {
                try {
                    contender.mutex.acquire();
                } catch (Exception error) {
                    throw new IllegalStateException(error);
                }
                grants.add(new Grant(contender, System.nanoTime()));
            });
        }
    }

    public static void main(String[] arguments) throws Exception {
        Thread.setDefaultUncaughtExceptionHandler((thread, error) -> {
            error.printStackTrace();
            Runtime.getRuntime().halt(1);
        });
        Bench bench = new Bench();
        BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String command; (command = commands.readLine()) != null; ) {
            long[] numbers = bench.perform(command.split("\t"));
            System.out.println(Arrays.stream(numbers).mapToObj(Long::toString).collect(Collectors.joining("\t")));
        }
        System.exit(0);
    }

    private long[] perform(String[] word) throws Exception {
        return switch (word[0]) {
            case "line" -> line(word[1], Arrays.copyOfRange(word, 2, word.length));
            case "crowd" -> {
                join(word[1], Arrays.copyOfRange(word, 2, word.length));
                yield new long[0];
            }
            case "handover" -> handover(lines.get(word[1]), Integer.parseInt(word[2]), Long.parseLong(word[3]));
            case "acquire" -> acquire(word[1], word[2], Integer.parseInt(word[3]));
            case "cycle" -> cycle(
                    word[1], word[2], Integer.parseInt(word[3]), Long.parseLong(word[4]), word[5].equals("fresh"));
            default -> throw new IllegalArgumentException("unknown command " + word[0]);
        };
    }

    private static CuratorFramework connect(String servers) {
        CuratorFramework client =
                CuratorFrameworkFactory.newClient(servers, TIMEOUT_MS, TIMEOUT_MS, new ExponentialBackoffRetry(100, 3));
        client.start();
        return client;
    }

    private static Line join(String path, String[] targets) throws Exception {
        Line line = new Line();
        for (String servers : targets) {
            CuratorFramework client = connect(servers);
            client.blockUntilConnected();
            line.join(new Contender(new InterProcessMutex(client, path), Executors.newSingleThreadExecutor()));
        }
        return line;
    }

    private long[] line(String path, String[] targets) throws Exception {
        Line line = join(path, targets);
        line.holder = line.grants.take().contender;
        lines.put(path, line);
        return new long[0];
    }

    private static long[] handover(Line line, int count, long pauseMs) throws Exception {
        long[] samples = new long[count];
        for (int index = 0; index < count; index++) {
            if (!line.grants.isEmpty()) {
                throw new IllegalStateException("the lock was granted while another contender held it");
            }
            Contender old = line.holder;
            Future<Long> began = old.thread.submit(() -> {
                long now = System.nanoTime();
                old.mutex.release();
                return now;
            });
            Grant next = line.grants.take();
            samples[index] = next.at - began.get();
            line.holder = next.contender;
            line.join(old);
            Thread.sleep(pauseMs);
        }
        return samples;
    }

    private long[] acquire(String path, String servers, int count) throws Exception {
        InterProcessMutex mutex = new InterProcessMutex(shared.computeIfAbsent(servers, Bench::connect), path);
        long[] samples = new long[count];
        for (int index = 0; index < count; index++) {
            long began = System.nanoTime();
            mutex.acquire();
            samples[index] = System.nanoTime() - began;
            mutex.release();
        }
        return samples;
    }

    private long[] cycle(String path, String servers, int count, long millis, boolean fresh) throws Exception {
        CuratorFramework client = shared.computeIfAbsent(servers, Bench::connect);
        int round = ++cycles;
        long began = System.nanoTime();
        List<Callable<Long>> loops = new ArrayList<>();
        for (int index = 0; index < count; index++) {
            int caller = index;
            loops.add(() -> {
                long done = 0;
                for (; System.nanoTime() - began < millis * 1_000_000; done++) {
                    String key = fresh ? round + "-" + caller + "-" + done : Integer.toString(caller);
                    InterProcessMutex mutex = new InterProcessMutex(client, path + "/" + key);
                    mutex.acquire();
                    mutex.release();
                }
                return done;
            });
        }
        long done = 0;
        for (Future<Long> loop : callers.invokeAll(loops)) {
            done += loop.get();
        }
        return new long[] {done, System.nanoTime() - began};
    }
}
