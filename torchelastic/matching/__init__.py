"""The matched distance: a search for start point, rotation and warp, then a closed form."""
