"""The default solver of path straightening, preconditioned L-BFGS."""
