"""One call that picks the settings, refines them, and returns values with their errors."""
