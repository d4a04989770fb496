"""Numbers in, schedule out: the plant, its objectives, both engines and the checker."""
