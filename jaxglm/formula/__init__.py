"""The R formula language: syntax, term algebra and functions."""
