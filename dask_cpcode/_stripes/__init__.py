"""Stripes of rows and parity, and whom to ask for them. No Client. Private."""
