"""The measurements behind the manual. README.md is the index."""
