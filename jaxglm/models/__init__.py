"""`glm`, `glmm`, the fit, prediction, summaries and saving."""
