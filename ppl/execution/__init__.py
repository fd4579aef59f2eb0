"""How work is run: precision, tracing, the compile cache, chunks, threads and progress."""
