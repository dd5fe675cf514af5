"""`pool` on the CPU, for integer and for float pixels."""
