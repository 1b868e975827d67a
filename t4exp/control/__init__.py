"""The controller protocol, small parts, and the controllers made of them."""
