"""What every public function shares: its checks, padded batches, and the rule for NaN."""
