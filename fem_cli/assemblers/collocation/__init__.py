"""Collocation at Gauss points, for ODEs of any order."""
