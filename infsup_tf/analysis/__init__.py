"""What is read from a problem before training: its scales, singular terms and paths."""
