"""Checking and converting the arguments of `factorize`, once."""
