"""What each command shows: its page, its files, and the runs and curves that only those need."""
