"""Each group's likelihood with its random effect integrated out. Nothing here reads a column of X."""
