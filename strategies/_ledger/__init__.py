"""The record of what each device spent, and its output as CSV and TensorBoard events."""
