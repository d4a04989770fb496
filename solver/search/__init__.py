"""SSO-DE: a swarm search over plans that a decoder keeps feasible."""

from solver.search.run import SearchResult, search

__all__ = ["SearchResult", "search"]
