"""The commands: arguments and printing only. Each imports the numerical code when it runs."""
