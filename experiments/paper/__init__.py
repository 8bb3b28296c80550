"""The experiments of section 5 of Tumpach and Preston."""
