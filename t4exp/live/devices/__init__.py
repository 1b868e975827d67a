"""The devices that t4exp ships."""
