"""One set of choices on many files, which the command and the batch widget share."""
