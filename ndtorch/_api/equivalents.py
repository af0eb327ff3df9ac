def is_known_not_unique(fit):
    return False
