"""A session of each client's usual calls. Each takes a port on loopback, and exits non-zero at a wrong answer."""
