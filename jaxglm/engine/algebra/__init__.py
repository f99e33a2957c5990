"""The parameter vector's layout, its information matrix and its constraints."""
