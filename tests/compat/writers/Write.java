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
      for (String key : keys) {
        client.set(key, 0, "x").get();
      }
    } finally {
      client.shutdown();
    }
  }
}
