"""Likelihoods, with their gradients and information."""
