"""The basis of a site, operators as sums of strings, and Liouvillians as local terms."""
