"""What the observation models with capture histories share: the regression on detection, and checks of it."""
