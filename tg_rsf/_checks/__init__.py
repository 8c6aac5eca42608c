"""Every check of user input. Each error names the argument, the cause and the way out."""
