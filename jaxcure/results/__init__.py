"""Labelled results: tables, summaries, predictions and plots."""
