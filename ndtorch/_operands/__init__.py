"""The losses, and the contractions that a solver asks of the data, however the data are stored."""
