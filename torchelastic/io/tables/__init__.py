"""Readers of text and spreadsheets that list coordinates."""
