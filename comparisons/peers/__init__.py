"""What a physicist would use instead."""
