"""What users see: the notebook view, progress bars and tables."""
