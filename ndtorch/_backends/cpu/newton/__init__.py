"""The inner problems of the Gauss-Newton solver. They are small, so they run on the host whatever the backend."""
