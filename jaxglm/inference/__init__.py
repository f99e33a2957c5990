"""Deviance tables, and Wald, score and delta results."""
