"""What a stem is, how it is found and how it is measured."""
