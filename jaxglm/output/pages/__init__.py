"""The pages that `report` writes: their figures, their words and their templates."""
