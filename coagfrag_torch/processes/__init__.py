"""What happens to the particles: a chamber, a mill, a tank, or any equation."""
