"""What keeps an appliance well when it is left alone. Private."""
