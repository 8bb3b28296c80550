"""The elastic metric, its two discretisations, and the solve that they share."""
