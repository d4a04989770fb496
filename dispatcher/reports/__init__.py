"""What `replay` and `compare` share: a page that needs no network, and the folder that results go to."""
