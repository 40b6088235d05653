"""The figures of a report, and the drawing tools that they share."""
