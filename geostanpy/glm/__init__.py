"""What the models share of ordinary regression: plain fits, deviances, and the base classes of fits."""
