"""What a study measures: one table, which counting, intervals, targets and reports follow."""
