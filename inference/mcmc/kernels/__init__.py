"""One file for each kernel. `contract` says what they have in common."""
