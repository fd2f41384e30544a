"""Gradient-free searches, for a network's weights or a rule's constants."""
