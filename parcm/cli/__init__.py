"""What the commands share: options, problem files, runs, records and tables."""
