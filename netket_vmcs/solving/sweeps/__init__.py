"""What `sweep` needs beside a solver: files for its points, and several processes."""
