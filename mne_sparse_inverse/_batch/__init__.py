"""Many fits in parallel, with results that survive failures and restarts."""
