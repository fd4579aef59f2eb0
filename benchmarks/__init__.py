"""Timings beside the fastest peers. Run them with `make bench`, or `make bench ONLY=name`."""
