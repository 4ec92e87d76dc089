"""A light, steady load with a few popular keys."""

import random
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError

from bench import PATIENCE

MARKUP_KEY = "<img/src=x/onerror=alert(1)><b>bold</b>"
POPULAR = ["config:flags", "feed:front-page", "user:1042:profile", MARKUP_KEY, "product:88:price", "session:9f2c41"]
KEYS = [f"user:{number}" for number in range(5000)]


def connect(address: str) -> closing[Client]:
    return closing(Client(address, timeout=PATIENCE, no_delay=True, default_noreply=False))


@contextmanager
def running(address: str) -> Iterator[None]:
    stop, dice = threading.Event(), random.Random(1)

    def run(client: Client) -> None:
        while not stop.wait(0.01):
            # Writes fail while a node is lost.
            with suppress(MemcacheServerError):
                popular = [key for rank, key in enumerate(POPULAR) if dice.random() < 1 / (1 + rank / 2)]
                client.get_many([*popular, *dice.sample(KEYS, 30), f"absent:{dice.random()}"])
                client.set(dice.choice(KEYS), b"x" * dice.randrange(2000))

    with connect(address) as client, ThreadPoolExecutor(1) as pool:
        for first in range(0, len(KEYS), 500):
            client.set_many({key: b"x" * dice.randrange(2000) for key in KEYS[first : first + 500] + POPULAR})
        finished = pool.submit(run, client)
        try:
            yield
        finally:
            stop.set()
        finished.result()
