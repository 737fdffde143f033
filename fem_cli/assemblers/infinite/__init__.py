"""Triangles with an infinite element at each singular corner."""
