"""One module a task: its settings, its trials, and the states that its inputs set."""
