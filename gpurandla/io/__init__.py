"""Files to arrays and back. Knows no algorithm, and never unpickles."""
