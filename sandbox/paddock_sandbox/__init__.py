"""Runs untrusted code for Paddock. `python -m paddock_sandbox` starts the supervisor, which starts the kernel."""
