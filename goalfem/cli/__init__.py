"""The command line. Each command is a module with `run(args)`, which gives the exit status."""
