"""Services that follow moving users: chapters 4 and 5 of Varasteh's dissertation."""
