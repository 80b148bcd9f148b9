"""What a book is exposed to: its scenarios, its cash Greeks, and why its value changed."""
