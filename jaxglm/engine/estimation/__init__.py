"""From a likelihood to its maximum: the start, aliasing, separation and the outer loops."""
