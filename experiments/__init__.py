"""The command line: one module for each experiment, using only the library's public names."""
