"""What all other layers run on: compilation, threads, panels, progress, memory and files."""
