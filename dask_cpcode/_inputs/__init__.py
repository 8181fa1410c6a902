"""What users bring: matrices, operands and files."""
