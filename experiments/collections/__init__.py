"""Experiments on whole collections of outlines."""
