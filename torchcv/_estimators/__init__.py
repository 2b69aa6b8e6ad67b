"""From given settings to sums and their errors."""
