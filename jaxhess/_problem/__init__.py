"""Layer 2: turn what the user wrote into one flat, closure-free `Problem`."""
