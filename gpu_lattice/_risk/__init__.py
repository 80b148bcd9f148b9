"""What a finished run says: its report."""
