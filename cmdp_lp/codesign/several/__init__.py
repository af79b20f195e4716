"""Several loops on one network: where control meets scheduling."""
