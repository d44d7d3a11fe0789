"""Layer 1: turn what the user wrote into one flat, closure-free `Problem`."""
