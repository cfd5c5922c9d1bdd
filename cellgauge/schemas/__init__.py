"""Messages, results, settings and their stored forms. Imports nothing else of cellgauge."""
