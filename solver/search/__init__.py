"""SSO-DE: a swarm search over orders for the simulator."""

from solver.search.run import SearchResult, search

__all__ = ["SearchResult", "search"]
