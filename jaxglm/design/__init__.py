"""A table becomes predictors: model frames, levels, coding and encoding."""
