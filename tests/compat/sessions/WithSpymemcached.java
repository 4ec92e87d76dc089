import java.util.ArrayList;
import java.util.Date;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Random;
import java.util.concurrent.Future;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.CASResponse;
import net.spy.memcached.CASValue;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.ConnectionFactoryBuilder.Protocol;
import net.spy.memcached.MemcachedClient;

/** spymemcached, in the protocol that the second argument names. */
public class WithSpymemcached {
  public static void main(String[] args) throws Exception {
    Protocol protocol = args[1].equals("binary") ? Protocol.BINARY : Protocol.TEXT;
    var factory = new ConnectionFactoryBuilder().setProtocol(protocol).setOpTimeout(10_000).build();
    var client = new MemcachedClient(factory, AddrUtil.getAddresses("127.0.0.1:" + args[0]));
    try {
      values(client);
      updates(client, protocol);
      batches(client);
    } finally {
      client.shutdown();
    }
    System.out.println("spymemcached");
  }

  private static void expect(String what, Object received, Object expected) {
    if (!Objects.deepEquals(received, expected)) {
      throw new AssertionError(String.format("%s: expected %.200s, received %.200s", what, expected, received));
    }
  }

  private static void values(MemcachedClient client) throws Exception {
    byte[] large = new byte[1_000_000];
    new Random(1).nextBytes(large);
    // The last fits only because the client compresses it.
    Object[] values = {"", "text é", 12, 12L, 1.5, true, new Date(1), List.of(1, 2), large, "z".repeat(3_000_000)};
    for (Object value : values) {
      expect("set", client.set("key", 60, value).get(), true);
      expect("get", client.get("key"), value);
    }
  }

  private static void updates(MemcachedClient client, Protocol protocol) throws Exception {
    expect("add", client.add("new", 0, "x").get(), true);
    expect("add over an item", client.add("key", 0, "x").get(), false);
    expect("replace of nothing", client.replace("absent", 0, "x").get(), false);
    expect("replace", client.replace("key", 0, "b").get(), true);
    expect("append", client.append("key", "c").get(), true);
    expect("prepend", client.prepend("key", "a").get(), true);

    CASValue<Object> read = client.gets("key");
    expect("gets", read.getValue(), "abc");
    expect("cas", client.cas("key", read.getCas(), "41"), CASResponse.OK);
    expect("cas with a used token", client.cas("key", read.getCas(), "0"), CASResponse.EXISTS);
    expect("cas of nothing", client.cas("absent", read.getCas(), "0"), CASResponse.NOT_FOUND);

    expect("incr", client.incr("key", 1), 42L);
    expect("decr stops at zero", client.decr("key", 100), 0L);
    expect("incr of nothing", client.incr("absent", 1), -1L);
    expect("incr from a default", List.of(client.incr("count", 1, 7), client.incr("count", 1, 7)), List.of(7L, 8L));

    if (protocol == Protocol.BINARY) {
      expect("getAndTouch", client.getAndTouch("new", 60).getValue(), "x");
    }
    expect("touch of nothing", client.touch("absent", 60).get(), false);
    // Above 30 days a lifetime is a date, and this one is in 2001.
    expect("touch into the past", client.touch("key", 1_000_000_000).get(), true);
    expect("get after that", client.get("key"), null);
  }

  private static void batches(MemcachedClient client) throws Exception {
    Map<String, Object> many = new HashMap<>();
    // In binary, the client turns sets that wait together into quiet ones.
    List<Future<Boolean>> sets = new ArrayList<>();
    for (int number = 0; number < 500; number++) {
      many.put("many:" + number, number);
      sets.add(client.set("many:" + number, 0, number));
    }
    for (Future<Boolean> set : sets) {
      expect("a pipelined set", set.get(), true);
    }
    List<String> keys = new ArrayList<>(many.keySet());
    keys.add("absent");
    expect("getBulk", client.getBulk(keys), many);
    expect("delete", client.delete("many:0").get(), true);
    expect("delete of nothing", client.delete("many:0").get(), false);

    String items = client.getStats().values().iterator().next().get("curr_items");
    expect("getStats counts items", Long.parseLong(items) >= 499, true);
    expect("getVersions", client.getVersions().values().iterator().next().substring(0, 4), "1.6.");
    expect("flush", client.flush().get(), true);
    expect("getBulk after that", client.getBulk(keys), Map.of());
  }
}
