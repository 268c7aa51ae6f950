"""Support for `sweep`: files for its finished points, and work shared among processes."""
