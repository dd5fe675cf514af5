"""From pictures to traces: colour, tracking, pooling and maps."""
