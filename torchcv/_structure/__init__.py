"""What is found out about an SDE."""
