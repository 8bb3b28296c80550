"""Each curve's faults, and else its canonical start point and direction."""
