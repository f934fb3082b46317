"""Time schemes, the time loop, and the strategies that it calls."""
