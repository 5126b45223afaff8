"""The figures' colours."""

BLUE = "#1f5f8b"
ORANGE = "#c8591b"
GREY = "#8a8f94"
CHAINS = (BLUE, ORANGE, "#2e8b6b", "#8b5fa8")
