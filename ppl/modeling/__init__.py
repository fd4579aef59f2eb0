"""The one `Model`, and the three ways to write it."""
