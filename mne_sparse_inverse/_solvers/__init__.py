"""One driver, and a folder for each model that it solves. Arrays only."""
