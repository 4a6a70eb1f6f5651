"""The job: starting and ending it, collective calls, its memory, its messages and its files."""
