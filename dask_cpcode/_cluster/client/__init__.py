"""What runs where products are asked for: in a client, or in a task."""
