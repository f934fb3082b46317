"""What rests on the outputs' derivatives by parameters: sensitivities, and fits to measurements."""
