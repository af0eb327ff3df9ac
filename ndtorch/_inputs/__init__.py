"""The one door in: containers, labels and options, checked once and turned into a typed `Request`."""
