"""What all routes share: access checks, bodies, the caller's context, and the forms of answers and errors."""
