"""The way out: all restarts of a fit, stacked, with their comparison and their files."""
