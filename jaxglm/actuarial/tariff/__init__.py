"""From fits to prices: the rate table, its views, and validation."""
