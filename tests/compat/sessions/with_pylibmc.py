"""pylibmc, in the protocol that the second argument names."""

import sys

import pylibmc

from clients import expect
from servers import CheckError

port, protocol = sys.argv[1:]
client = pylibmc.Client(
    [f"127.0.0.1:{port}"], binary=protocol == "binary", behaviors={"tcp_nodelay": True, "cas": True}
)

for value in (b"", b"\r\nEND\r\n", "text é", 12, True, {"pickled": [1.5, None]}, bytes(range(256)) * 4000):
    expect("set", client.set("key", value, time=60), True)
    stored = client.get("key")
    expect("get", (stored, type(stored)), (value, type(value)))
expect("a compressed set", client.set("key", "z" * 3_000_000, min_compress_len=1000), True)
expect("a compressed get", client.get("key"), "z" * 3_000_000)

expect("add", (client.add("key", "x"), client.add("new", "x")), (False, True))
expect("replace", client.replace("key", "b"), True)
expect("append and prepend", (client.append("key", "c"), client.prepend("key", "a")), (True, True))
expect("append to nothing", client.append("absent", "c"), False)

value, token = client.gets("key")
expect("gets", value, "abc")
expect("cas, then with the used token", (client.cas("key", 41, token), client.cas("key", 0, token)), (True, False))
expect("incr", (client.incr("key"), client.get("key")), (42, 42))
expect("decr stops at zero", client.decr("key", 100), 0)
expect("touch", (client.touch("key", 60), client.touch("absent", 60)), (True, False))
# Above 30 days a lifetime is a date, and this one is in 2001.
expect("touch into the past", (client.touch("key", 1_000_000_000), client.get("key")), (True, None))

many = {str(number): number for number in range(500)}
expect("set_multi", client.set_multi(many, key_prefix="many:"), [])
expect("get_multi", client.get_multi(["absent", *many], key_prefix="many:"), many)
expect("add_multi", client.add_multi({"many:0": 0, "other": 0}), ["many:0"])
expect("delete", (client.delete("many:0"), client.delete("many:0")), (True, False))
expect("delete_multi", (client.delete_multi(["many:1", "many:2"]), client.get("many:2")), (True, None))

for error, call, arguments in (
    (pylibmc.NotFound, "incr", ["absent"]),
    (pylibmc.TooBig, "set", ["key", bytes(2 << 20)]),
):
    try:
        getattr(client, call)(*arguments)
    except error:
        continue
    raise CheckError(f"{call}: expected {error.__name__}")

expect("stats count items", int(client.get_stats()[0][1]["curr_items"]) >= 497, True)
expect("flush_all", (client.flush_all(), client.get_multi(list(many), key_prefix="many:")), (True, {}))
print(f"pylibmc {pylibmc.__version__} over libmemcached {pylibmc.libmemcached_version}")
