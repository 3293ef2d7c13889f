"""Measurements of shapsens, and the pages that report them: ``python -m benchmarks``."""
