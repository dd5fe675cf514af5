"""The tables that a run ends with: its summary, and every window."""
