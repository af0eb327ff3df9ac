"""Other factorizations of one model. docs/trust.md has the method."""
