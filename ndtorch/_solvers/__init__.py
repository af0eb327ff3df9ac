"""One loop over batched restarts, and one small file per update rule."""
