"""Gradients through a solver."""
