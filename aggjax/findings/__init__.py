"""What aggjax finds wrong with an answer: one record for every check, worded by `wording.toml`."""
