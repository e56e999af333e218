import static java.util.concurrent.TimeUnit.MILLISECONDS;

import java.util.ArrayDeque;
import java.util.Deque;
import java.util.concurrent.CountDownLatch;
import java.util.function.Consumer;
import java.util.function.Function;
import org.apache.curator.framework.CuratorFramework;
import org.apache.curator.framework.recipes.leader.LeaderLatch;
import org.apache.curator.framework.recipes.leader.LeaderLatchListener;
import org.apache.curator.framework.recipes.leader.LeaderSelector;
import org.apache.curator.framework.recipes.leader.LeaderSelectorListenerAdapter;
import org.apache.curator.framework.recipes.locks.InterProcessMutex;
import org.apache.curator.framework.recipes.locks.InterProcessReadWriteLock;
import org.apache.curator.framework.recipes.locks.InterProcessSemaphoreV2;
import org.apache.curator.framework.recipes.locks.Lease;

/** Curator's lock recipes behind one face. Only the read-write lock looks at {@code access}. */
interface Recipe {
    /** Joins the queue and waits. One that times out leaves the queue. */
    boolean acquire(String access, long timeoutMs) throws Exception;

    void release(String access) throws Exception;

    default void makeRevocable(String access, Runnable listener) {
        throw new UnsupportedOperationException("this recipe cannot be revoked");
    }

    /** {@code argument} is a semaphore's number of permits, or a leader recipe's id. */
    static Recipe make(CuratorFramework client, String kind, String path, String argument, Consumer<String> report) {
        return switch (kind) {
            case "mutex" -> {
                InterProcessMutex mutex = new InterProcessMutex(client, path);
                yield new Mutex(access -> mutex);
            }
            case "read-write" -> {
                InterProcessReadWriteLock lock = new InterProcessReadWriteLock(client, path);
                yield new Mutex(access -> access.equals("read") ? lock.readLock() : lock.writeLock());
            }
            case "semaphore" -> new Semaphore(
                    new InterProcessSemaphoreV2(client, path, Integer.parseInt(argument)), new ArrayDeque<>());
            case "latch" -> new Latch(new LeaderLatch(client, path, argument), report);
            case "selector" -> new Selector(client, path, argument);
            default -> throw new IllegalArgumentException("unknown recipe " + kind);
        };
    }

    record Mutex(Function<String, InterProcessMutex> side) implements Recipe {
        public boolean acquire(String access, long timeoutMs) throws Exception {
            return side.apply(access).acquire(timeoutMs, MILLISECONDS);
        }

        public void release(String access) throws Exception {
            side.apply(access).release();
        }

        public void makeRevocable(String access, Runnable listener) {
            side.apply(access).makeRevocable(mutex -> listener.run());
        }
    }

    record Semaphore(InterProcessSemaphoreV2 semaphore, Deque<Lease> leases) implements Recipe {
        public boolean acquire(String access, long timeoutMs) throws Exception {
            Lease lease = semaphore.acquire(timeoutMs, MILLISECONDS);
            return lease != null && leases.add(lease);
        }

        public void release(String access) throws Exception {
            leases.remove().close();
        }
    }

    /** Good for one turn. Reports {@code leader} and {@code follower} as Curator's listener hears of them. */
    record Latch(LeaderLatch latch, Consumer<String> report) implements Recipe, LeaderLatchListener {
        public boolean acquire(String access, long timeoutMs) throws Exception {
            latch.addListener(this);
            latch.start();
            if (latch.await(timeoutMs, MILLISECONDS)) {
                return true;
            }
            latch.close();
            return false;
        }

        public void release(String access) throws Exception {
            latch.close(LeaderLatch.CloseMode.NOTIFY_LEADER);
        }

        public void isLeader() {
            report.accept("leader");
        }

        public void notLeader() {
            report.accept("follower");
        }
    }

    /** Good for one turn. */
    final class Selector extends LeaderSelectorListenerAdapter implements Recipe {
        private final CountDownLatch leading = new CountDownLatch(1);
        private final CountDownLatch done = new CountDownLatch(1);
        private final LeaderSelector selector;

        Selector(CuratorFramework client, String path, String id) {
            selector = new LeaderSelector(client, path, this);
            selector.setId(id);
        }

        public void takeLeadership(CuratorFramework client) throws InterruptedException {
            leading.countDown();
            done.await();
        }

        public boolean acquire(String access, long timeoutMs) throws Exception {
            selector.start();
            if (leading.await(timeoutMs, MILLISECONDS)) {
                return true;
            }
            selector.close();
            return false;
        }

        public void release(String access) {
            done.countDown();
        }
    }
}
