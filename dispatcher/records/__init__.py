"""What is stored and sent: plans, their inputs, readings and the status."""
