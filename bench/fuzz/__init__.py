"""Edited and damaged files, made at random. Each must be opened or refused, and run nothing."""
