"""The paper's comparison of search algorithms (its section 4), on any days."""
