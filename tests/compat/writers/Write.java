import java.nio.charset.StandardCharsets;
import java.util.List;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.DefaultConnectionFactory;
import net.spy.memcached.KetamaConnectionFactory;
import net.spy.memcached.MemcachedClient;

/** Stores each line of standard input as a key through spymemcached. */
public class Write {
  public static void main(String[] args) throws Exception {
    List<String> keys = new String(System.in.readAllBytes(), StandardCharsets.UTF_8).lines().toList();
    var factory = args[0].equals("modulo") ? new DefaultConnectionFactory() : new KetamaConnectionFactory();
    var client = new MemcachedClient(factory, AddrUtil.getAddresses(args[1]));
    try {
      // A key whose server is still connecting would be sent to the next one.
      if (client.getVersions().size() != args[1].split(" ").length) {
        throw new IllegalStateException("a server did not answer");
      }
      for (String key : keys) {
        if (!client.set(key, 0, "x").get()) {
          throw new IllegalStateException(key + " was not stored");
        }
      }
    } finally {
      client.shutdown();
    }
  }
}
