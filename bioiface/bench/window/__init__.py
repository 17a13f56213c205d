"""The bench's window, in a process of its own. It shows what it is sent, and sends keys back."""
