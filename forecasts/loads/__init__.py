"""Electric, heat and cooling loads: from a file, learnt from a history, or typical."""
