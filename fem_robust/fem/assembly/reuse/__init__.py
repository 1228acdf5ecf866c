"""Forms taken apart, so that what stays the same is integrated once."""
