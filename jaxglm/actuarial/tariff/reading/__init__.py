"""A file or a typed table becomes a checked rate table."""
