"""What sensors wrote: traces to measure, and references to score against."""
