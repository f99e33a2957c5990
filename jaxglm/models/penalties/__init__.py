"""Smooths, the lasso and constraints: from what the user asks for to the engine's problem, and back."""
