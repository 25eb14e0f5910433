"""The audit: `generator` draws a `model` from a seed, and each of the `laws` puts it on `trial`."""
