"""What a user holds: checks, NumPy's protocols, algebra and lazy products."""
