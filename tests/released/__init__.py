"""The record of what is released, and the code that compares the current ghlake with it. See README.md."""
