"""The check of an accelerator: its results beside the CPU's, and its speed."""
