"""A formula and a table become a design."""
