"""From traces to a `Measurement`: the rate, the vital signs and the advice."""
