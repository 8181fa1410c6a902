"""What runs on each worker: it builds pieces, holds them and multiplies."""
