"""Imports from real memcached servers into real clusters. Each check starts the processes that it needs."""
