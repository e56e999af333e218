import java.io.File;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.zookeeper.server.DataTree;
import org.apache.zookeeper.server.persistence.FileTxnSnapLog;

/** Usage: AdvanceCounter DATA_DIR NEXT PATH... Adds a snapshot in which each path's next child is numbered NEXT. */
public class AdvanceCounter {
    public static void main(String[] args) throws Exception {
        var files = new FileTxnSnapLog(new File(args[0]), new File(args[0]));
        var tree = new DataTree();
        var sessions = new ConcurrentHashMap<Long, Integer>();
        long zxid = files.restore(tree, sessions, (header, record, digest) -> {});
        for (int i = 2; i < args.length; i++) {
            tree.setCversionPzxid(args[i], Integer.parseInt(args[1]), zxid);
        }
        files.save(tree, sessions, true);
        files.close();
    }
}
