"""The risk that a tariff leaves unexplained."""
