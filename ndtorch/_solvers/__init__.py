"""The mathematics: one file per update rule, with the starts, acceptance and upkeep that they share."""
