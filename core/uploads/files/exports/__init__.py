"""OutputSupport for what finite-element codes and solver libraries export."""
