"""Running one checked request: prepare, loop and finish, with memory, checkpoints, signals, progress and processes."""
