"""Django's cache, on the backend that the second argument names."""

import sys

import django
from django.conf import settings
from django.core.cache import cache

from clients import expect

port, backend = sys.argv[1:]
settings.configure(
    CACHES={"default": {"BACKEND": f"django.core.cache.backends.memcached.{backend}", "LOCATION": f"127.0.0.1:{port}"}}
)

for value in ("text é", None, {"pickled": [1, 2]}, bytes(range(256)) * 4000):
    cache.set("key", value, timeout=60)
    expect("get", cache.get("key", "a miss"), value)
expect("add", (cache.add("key", 0), cache.add("count", 41)), (False, True))
expect("incr and decr", (cache.incr("count"), cache.decr("count", 2)), (42, 40))
expect("get_or_set", (cache.get_or_set("lazy", "first"), cache.get_or_set("lazy", "second")), ("first", "first"))
expect(
    "incr_version", (cache.incr_version("lazy"), cache.get("lazy"), cache.get("lazy", version=2)), (2, None, "first")
)
expect("touch", (cache.touch("key", None), cache.touch("absent")), (True, False))
expect("touch with a timeout of zero", (cache.touch("key", 0), cache.has_key("key")), (True, False))
# Django sends this timeout as -1, which pylibmc 1.8.0 refuses to send.
if backend == "PyMemcacheCache":
    cache.set("count", "expired", timeout=0)
    expect("set with a timeout of zero", cache.add("count", 0), True)

many = {f"many:{number}": [number] for number in range(200)}
expect("set_many", cache.set_many(many), [])
expect("get_many", cache.get_many(["absent", *many]), many)
expect("delete", (cache.delete("many:0"), cache.delete("many:0")), (True, False))
cache.delete_many(list(many)[:-1])
expect("delete_many", cache.get_many(many), {"many:199": [199]})
cache.clear()
expect("clear", cache.get("count"), None)
print(f"Django {django.__version__}")
