"""Services of the running process: exceptions, memoisation, memory limits and threads."""
