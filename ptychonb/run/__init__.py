"""What a program calls: options, the stages of a run, checkpoints, and the public operator."""
