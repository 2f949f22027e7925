"""Tables, plots and exported circuits."""
