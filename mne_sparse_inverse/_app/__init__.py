"""Many fits. Batches, groups and the command."""
