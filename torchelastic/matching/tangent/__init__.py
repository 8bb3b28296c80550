"""The log and exponential maps along a correspondence, and parallel transport."""
