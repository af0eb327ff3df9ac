"""The mathematics: one file per update rule, with the starts, step control and rebalancing that they share."""
