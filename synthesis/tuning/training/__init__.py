"""The scenarios that `tune` trains on, and the batch that holds them."""
