"""Gradient tables: generating, ordering, finding shells and rings, judging."""
