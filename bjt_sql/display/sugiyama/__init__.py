"""Layered drawing of graphs, after Sugiyama: layers, an order in each, then coordinates.

Nodes are numbers. Effort is counted, never timed, so that a graph is always drawn alike.
"""
