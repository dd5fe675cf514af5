"""The `Scan`: what it holds, its file, and the part of it that a measurement asks for."""
