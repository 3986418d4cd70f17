"""What every solver stands on: the loop, thresholding, least squares, derivatives and batching."""
