"""What several packages need and users do not: checks, options, results and signal arithmetic."""
